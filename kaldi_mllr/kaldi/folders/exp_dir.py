"""A trained system: its model, and all that its folder says about features and phones."""

import contextlib
import json
import logging
import os
import re
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from ...base.options import OptionGroup, option
from ...errors import KaldiMllrError
from ...gmm.features import Pipeline
from ...gmm.front_end import FrontEnd
from ...gmm.model import Model
from ...gmm.regtree import RegressionTree
from ..files import FileName, plain, scratch_folder, write_bytes
from ..front_end import read_framing, read_mfcc_config, read_pitch_config
from ..job_tables import existing
from ..model import read_model
from ..regtree import read_tree, write_tree
from ..text import read_numbers, read_symbols
from . import mfa
from .pipeline import keeps_means, lda_file, read_pipeline

log = logging.getLogger(__name__)
_SILENCE_NAMES = re.compile(r"(?i)(sil|sp|spn|nsn|<sil>)(_[BEIS])?")
# Their features go through steps that we would leave out.
_UNSUPPORTED = {
    "raw_trans.1": "a raw-fMLLR",
    "online_cmvn": "an online-CMVN",
    "final.fmpe": "an fMMI",
}
# How many make a second. A sample's length is the recording's own.
TIME_UNITS = {"s": 1, "cs": 100, "ms": 1000, "samples": 0, "100ns": 10**7}
_TREE_MARK = "regtree.made"


def folder_silence(folder: Path) -> tuple[int, ...]:
    """From a graph's phone lists, or from the usual names in ``phones.txt``."""
    if path := min(folder.glob("graph*/phones/silence.csl"), default=None):
        return tuple(read_numbers(plain(path)))
    phones = read_symbols(plain(folder / "phones.txt")) if (folder / "phones.txt").exists() else {}
    return tuple(number for name, number in phones.items() if _SILENCE_NAMES.fullmatch(name))


@dataclass(frozen=True, kw_only=True)
class AudioOptions(OptionGroup):
    """How recordings and transcripts are read."""

    mfcc_config: str | None = option(
        None,
        "For audio: the training data's mfcc.conf. By default the model's own settings, or the "
        "recipe's conf/mfcc.conf. With it, wav.scp is used even where there is a feats.scp.",
    )
    pitch_config: str | None = option(
        None, "For audio, if the model has pitch. By default pitch.conf beside mfcc.conf."
    )
    encoding: str = option(
        "utf-8",
        "The encoding of transcripts and lexicons without a byte-order mark, such as cp1252.",
    )
    phone_map: str | None = option(
        None,
        "For a lexicon of another language: a file with one of its phones on each line, and then "
        "the model's phone or phones for it.",
    )
    transcripts: str | None = option(
        None,
        "Where the transcripts of a folder of recordings are: a file that lists them, a folder, "
        "or a file extension such as .TextGrid. Recordings that a list lacks are left out.",
    )
    tiers: str | None = option(
        None, "The tiers of the TextGrids that are speech, with commas between their names."
    )
    columns: str | None = option(
        None,
        "Titles for the columns of a table or list of transcripts, with commas between them: file, "
        "text, speaker, start, end, or - for another.",
    )
    time_unit: str | None = option(
        None, "What the times of transcripts count, if they are whole numbers.", TIME_UNITS
    )
    speaker_characters: int | None = option(
        None, "With N, the first N characters of a file's name are its speaker.", minimum=1
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        try:
            "a".encode(self.encoding)
        except (LookupError, ValueError) as error:
            raise KaldiMllrError(
                f"--encoding={self.encoding} is not known.\nGive a name such as cp1251 or gbk."
            ) from error


class ExpDir:
    """A folder such as ``exp/tri2``, or a Montreal Forced Aligner model.

    The latter is laid out in a temporary ``path``, so messages use ``name``. A ``model_file``
    stands in for the folder's ``final.mdl``.
    """

    def __init__(
        self, path: FileName, audio: AudioOptions | None = None, model_file: str | None = None
    ) -> None:
        self.name = self.path = Path(path)
        self.audio = audio or AudioOptions()
        self.mfa_settings: dict[str, Any] = {}
        if self.path.name == "final.mdl" and self.path.is_file():
            self.name = self.path = self.path.parent
        elif mfa.is_mfa_model(self.path):
            self._unpack()
        cure = "Give a model's folder, such as exp/tri1, or a Montreal Forced Aligner zip."
        self.model_file = Path(model_file or existing(self.path, "final.mdl", cure))
        for name, kind in _UNSUPPORTED.items():
            if (self.path / name).exists():
                raise KaldiMllrError(
                    f"{self.name} is {kind} model (it has {name}), which is not supported.\n"
                    "Give a model from steps/train_deltas.sh, train_lda_mllt.sh or train_sat.sh."
                )
        if (self.path / "final.oalimdl").exists() and not self.alignment_model_file:
            log.warning(
                "%s was prepared for online decoding, but online CMVN is not applied: give "
                "the folder that its final.mdl was trained in",
                self.name,
            )

    def _unpack(self) -> None:
        self.path = scratch_folder(self)
        self.model_file = self.path / "final.mdl"
        try:
            self.mfa_settings = mfa.unpack(self.name, self.path, lambda: self.model)
        except KaldiMllrError as error:
            raise KaldiMllrError(str(error).replace(str(self.path), str(self.name))) from error

    @cached_property
    def pipeline(self) -> Pipeline:
        pipeline = read_pipeline(self.path)
        removes, first = pipeline.norm_means and not pipeline.skip_dims, self.alignment_model_file
        # Plain features must fit a SAT model's companion.
        if (
            removes
            and keeps_means(pipeline, self.model.gmms)
            and (not first or keeps_means(pipeline, read_model(plain(first)).gmms))
        ):
            log.info("%s was trained without removing cepstral means, so they are kept.", self.name)
            return replace(pipeline, norm_means=False)
        return pipeline

    @property
    def alignment_model_file(self) -> Path | None:
        """A SAT model's companion for features that have had no fMLLR."""
        path = self.path / "final.alimdl"
        return path if path.exists() else None

    def is_model_file(self, name: FileName) -> bool:
        return os.path.exists(name) and self.model_file.samefile(name)

    @property
    def has_own_model(self) -> bool:
        return self.is_model_file(self.path / "final.mdl")

    def regtree_file(self) -> str | None:
        """The model's ``regtree``, unless it is missing or we made it for an earlier model."""
        if not (self.has_own_model and (path := self.path / "regtree").exists()):
            return None
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            mark = json.loads((self.path / _TREE_MARK).read_bytes())
            is_old = mark["model"] != self.model.gmms.fingerprint
            if is_old and mark["tree"] == read_tree(plain(path)).fingerprint:
                return None
        return plain(path)

    def store_regtree(self, tree: RegressionTree) -> str:
        """Keeps a default tree beside the model, with a mark that tells it from a user's own."""
        mark = {"version": 1, "model": self.model.gmms.fingerprint, "tree": tree.fingerprint}
        write_tree(path := plain(self.path / "regtree"), tree)
        write_bytes(plain(self.path / _TREE_MARK), json.dumps(mark).encode() + b"\n")
        return path

    def prior_file(self, space: str) -> Path:
        return self.path / ("mllr.prior" if space == "model" else "fmllr.prior")

    @cached_property
    def model(self) -> Model:
        return read_model(plain(self.model_file))

    def adapter_options(self) -> dict[str, Any]:
        """What the folder says that ``est`` would have to be told."""
        silence = ":".join(map(str, self.silence_phones)) or None
        lda = lda_file(self.path)
        return {"silence_phones": silence, "lda_matrix": lda and plain(lda)}

    @cached_property
    def phones_file(self) -> Path | None:
        places = [self.path / "phones.txt", *sorted(self.path.glob("graph*/phones.txt"))]
        return next(filter(Path.exists, places), None)

    @cached_property
    def phones(self) -> dict[str, int]:
        """Empty if the folder does not name them."""
        return read_symbols(plain(self.phones_file)) if self.phones_file else {}

    @cached_property
    def silence_phones(self) -> tuple[int, ...]:
        return folder_silence(self.path)

    def check_width(self, width: int, what: str) -> None:
        """That of the features before the pipeline. ``what`` starts the message."""
        dim = self.model.gmms.dim
        if self.pipeline.output_dim(width) == dim:
            return
        cure = "Compute the features with the configuration the model was trained on."
        if self.pipeline.lda is None:
            beside = sorted(
                path.name for path in self.path.glob("*.mat") if path.name != "full.mat"
            )
            cure = (
                f"If the model has LDA features, its matrix must be {self.name / 'final.mat'}"
                f"{f' (the folder has {beside[-1]})' if beside else ''}. Otherwise c{cure[1:]}"
            )
        raise KaldiMllrError(
            f"{what} {width} dimensions, which the pipeline of {self.name} does not turn into the "
            f"model's {dim}.\n{cure}"
        )

    def recipe_folders(self) -> list[Path]:
        """Where the recipe may be: above the model, or here."""
        return [*self.name.absolute().parents[:3], Path()]

    @cached_property
    def mfcc_config(self) -> Path | None:
        if self.audio.mfcc_config:
            return Path(self.audio.mfcc_config)
        places = [self.path, self.path / "conf", *(up / "conf" for up in self.recipe_folders())]
        return next(filter(Path.exists, (place / "mfcc.conf" for place in places)), None)

    def _say_found(self, config: Path) -> None:
        homes = (self.name.absolute(), *self.name.absolute().parents)
        if self.audio.mfcc_config or self.path != self.name:
            return
        if config.absolute().parent in homes or config.absolute().parents[1] in homes[:4]:
            log.info("Using the settings in %s.", config)
        else:
            log.warning(
                "%s has no mfcc.conf, so %s is used; if that is another model's, give "
                "--mfcc-config",
                *(self.name, config.absolute()),
            )

    @cached_property
    def framing(self) -> FrontEnd:
        """For the times of frames alone. Without settings those are Kaldi's usual."""
        if (config := self.mfcc_config) is None:
            return FrontEnd()
        if "front_end" not in vars(self):
            self._say_found(config)
        return FrontEnd(read_framing(config))

    @cached_property
    def front_end(self) -> FrontEnd:
        """With pitch if it is named, or if the model needs the dimensions."""
        pitch_config = self.audio.pitch_config
        if (config := self.mfcc_config) is None:
            raise KaldiMllrError(
                f"there is no mfcc.conf in {self.name} or in the recipe's conf/, so audio cannot "
                "be turned into its features.\n"
                "Give --mfcc-config=FILE, with the training data's settings."
            )
        self._say_found(config)
        front_end = FrontEnd(read_mfcc_config(config))
        if pitch_config or self.pipeline.output_dim(front_end.dim) != self.model.gmms.dim:
            beside = (folder / "pitch.conf" for folder in (config.parent, self.path))
            named = Path(pitch_config) if pitch_config else next(filter(Path.exists, beside), None)
            with_pitch = FrontEnd(front_end.mfcc, read_pitch_config(named, front_end.mfcc))
            if pitch_config or self.pipeline.output_dim(with_pitch.dim) == self.model.gmms.dim:
                front_end = with_pitch
                if named and not pitch_config and self.path == self.name:
                    log.info("Using the settings in %s.", named)
        self.check_width(front_end.dim, f"{config} gives")
        return front_end
