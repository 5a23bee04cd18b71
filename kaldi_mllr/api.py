"""The Python interface: adapt from arrays or from a recipe's folders, and write Kaldi's tables."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .acoustic.model import Model
from .acoustic.posteriors import Posteriors
from .adapt.decoder import Decoder, DecoderOptions
from .adapt.estimator import SpeakerAdapter
from .adapt.folder_defaults import folder_prior, with_folder_prior
from .adapt.one_pass import FoldOptions, PassAdapter, fmllr_adapter, fmllr_options
from .adapt.outputs import adapt_speaker
from .adapt.passes import PassOptions, Unsupervised
from .base.arrays import Array
from .base.spool import Spool
from .data.checks import UtteranceChecker
from .data.folders import FolderReader
from .data.tables import TableOptions
from .errors import KaldiMllrError
from .io import model as model_io
from .io import transforms as transforms_io
from .io.files import FileName
from .io.matrix import MATRICES, write_array
from .io.posteriors import POSTERIORS
from .io.recipe import ExpDir
from .io.stream import Writer
from .io.tables import read_table, table_writer
from .methods.options import Options
from .regtree.tree import RegressionTree
from .speaker.adaptation import Adaptation
from .speaker.utterance import Utterance

Pairs = Iterable[tuple[Array, Array | Posteriors]]
Adaptations = Mapping[str, Adaptation] | Iterable[tuple[str, Adaptation]]


def _pairs(adaptations: Adaptations) -> Iterable[tuple[str, Adaptation]]:
    return adaptations.items() if isinstance(adaptations, Mapping) else adaptations


class Adapter:
    """Adapts one model to speakers, each independently of the others.

    ``model`` and ``tree`` are objects or file names; without a tree, one is made.
    The keywords are the estimation options of ``kaldi-mllr est``, with ``_`` for ``-``.
    """

    def __init__(
        self, model: Model | FileName, tree: RegressionTree | FileName | None = None, **options: Any
    ) -> None:
        self._adapter = SpeakerAdapter(model, tree, Options.of(options))
        self._exp: ExpDir | None = None

    @classmethod
    def from_directory(cls, exp_dir: FileName, **options: Any) -> Adapter:
        """From a model's folder, with its feature pipeline, and any ``regtree`` and prior."""
        adapter = cls.__new__(cls)
        adapter._exp = exp = ExpDir(exp_dir)
        chosen = with_folder_prior(exp, exp.model.gmms, Options.of(options))
        adapter._adapter = SpeakerAdapter.for_folder(exp, None, chosen)
        return adapter

    @property
    def model(self) -> Model:
        return self._adapter.model

    @property
    def tree(self) -> RegressionTree:
        return self._adapter.tree

    def adapt(self, utterances: Pairs) -> Adaptation:
        """Adapt to one speaker.

        Each pair is features (frames, dim), as the model expects them, and either an alignment
        of transition-ids (frames,) or ``Posteriors``. A bad utterance is skipped with a warning.
        """
        return self._adapter.adapt(self._checked(utterances))

    def scores(self, utterances: Pairs, cv_folds: int = 16) -> Iterator[Array]:
        """One speaker's log-likelihoods (frames, pdfs), from a decoder's posteriors or best paths.

        Each utterance is scored under a model adapted on the others, as by ``kaldi-mllr score``.
        """
        speech = self._checked(utterances, skip=False)
        options = replace(self._adapter.options, supervised=False)
        adapter, fmllr = SpeakerAdapter(self.model, self.tree, options), None
        if options.space == "model" and options.entry.features_first:
            exp = self._exp
            prior = folder_prior(exp, self.model.gmms, options, "feature") if exp else None
            fmllr = fmllr_adapter(self.model, fmllr_options(options, prior=prior))
        _, scores = PassAdapter(adapter, fmllr, FoldOptions(cv_folds=cv_folds)).scores(speech)
        return (np.concatenate(list(scores.blocks(n, u.features))) for n, u in enumerate(speech))

    def _checked(self, utterances: Pairs, skip: bool = True) -> Spool[Utterance]:
        checker = UtteranceChecker(self.model, self._adapter.model_name)

        def check(number: int, features: Array, post: Array | Posteriors) -> Utterance | None:
            if not isinstance(post, Posteriors):
                post = Posteriors.from_alignment(np.atleast_1d(post))
            if np.ndim(features) != 2 or post.ids.ndim != 1 or post.ids.dtype.kind not in "iu":
                raise KaldiMllrError(
                    f"utterance {number} is not a matrix and a vector of whole numbers.\n"
                    "Give (frames, dim) features and one transition-id for each frame."
                )
            return checker.utterance(f"utterance {number}", np.asarray(features), post)

        checked = (check(number, *pair) for number, pair in enumerate(utterances))
        speech = Spool(filter(None, checked))
        if checker.skipped and not skip:
            raise KaldiMllrError(
                f"{checker.skipped} utterances cannot be scored.\nMend those that the log names."
            )
        return speech

    def adapt_directory(
        self, data_dir: FileName, ali_dir: FileName, transform_dir: FileName | None = None
    ) -> Iterator[tuple[str, Adaptation]]:
        """Each speaker of a data folder in turn, for an adapter made by ``from_directory``.

        If ``ali_dir`` is a graph's folder, the speech is decoded and no transcripts are needed.
        """
        if self._exp is None:
            raise KaldiMllrError(
                "this adapter does not know the model's feature pipeline.\n"
                "Make it with Adapter.from_directory."
            )
        passes = None
        if (Path(ali_dir) / "HCLG.fst").exists():
            decoder = Decoder(ali_dir, self.model, DecoderOptions())
            passes = Unsupervised.for_folder(self._exp, self._adapter, decoder, PassOptions())
        folders = FolderReader(self._exp, data_dir, None if passes else ali_dir, transform_dir)
        speakers = folders.speakers(self._adapter.options.space)
        return ((each.key, adapt_speaker(self._adapter, each, passes)) for each in speakers)

    def adapted_model(self, adaptation: Adaptation) -> Model:
        """The model to decode this speaker with."""
        return replace(self.model, gmms=self._adapter.gmms(adaptation))

    def write_gmms(self, wspecifier: str, adaptations: Adaptations) -> None:
        """Write the table of per-speaker GMMs that ``gmm-latgen-map`` reads."""
        with table_writer(wspecifier, model_io.write_gmms) as put:
            for key, adaptation in _pairs(adaptations):
                put(key, self._adapter.gmms(adaptation))


def _write(writer: Writer, adaptation: Adaptation) -> None:
    if adaptation.transforms is None:
        write_array(writer, adaptation.matrices[0])
    else:
        transforms_io.write_transforms(writer, adaptation.transforms)


def write_transforms(wspecifier: str, adaptations: Adaptations) -> None:
    """Write ``<MLLRXFORM>`` entries or, for feature space, plain matrices."""
    with table_writer(wspecifier, _write) as put:
        for key, adaptation in _pairs(adaptations):
            put(key, adaptation)


def read_features(rspecifier: str) -> Iterator[tuple[str, Array]]:
    """Each key of a table with its matrix."""
    return read_table(rspecifier, MATRICES)


def read_posteriors(rspecifier: str, post_type: str = "post") -> Iterator[tuple[str, Posteriors]]:
    """Each key of a table of ``post``, ``ali``, ``pdf-post`` or ``gpost`` with its posteriors."""
    return read_table(rspecifier, POSTERIORS[TableOptions(post_type=post_type).post_type])
