"""Writing the speakers' transforms, GMMs and details."""

from __future__ import annotations

import base64
import contextlib
import json
import logging
import os
import shutil
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..base.affine import unit_transform
from ..base.options import OptionGroup, option
from ..errors import KaldiMllrError, counted
from ..estimators.adaptation import Adaptation, Refusal
from ..gmm.model import Gmms
from ..kaldi import model as model_io
from ..kaldi.files import FileName, open_output
from ..kaldi.matrix import write_array
from ..kaldi.specifiers import parse_wspecifier
from ..kaldi.tables import table_writer
from ..kaldi.transforms import write_transforms
from .model import OpenedModel
from .stored.details import DETAILS_VERSION

log = logging.getLogger(__name__)
LARGE_OUTPUT_BYTES = 10**9


@dataclass(frozen=True, kw_only=True)
class OutputOptions(OptionGroup):
    """What is written beside the transforms."""

    binary: bool = option(True, 'Write in binary mode, unless a wspecifier says "t".')
    num_threads: int = option(1, "Cores to spread the speakers over.", minimum=1, maximum=1024)
    write_gmms: str | None = option(None, "Wspecifier for adapted GMMs, for gmm-latgen-map.")
    write_details: str | None = option(
        None, "File for one JSON line a speaker: frames, candidates, code lengths, weights, gain."
    )


def describe(model: OpenedModel, key: str, adaptation: Adaptation) -> dict[str, Any]:
    """A speaker's record, with a small picture of the mean transform of speech for the report."""
    gmms, context = model.model.gmms, model.adapter.context
    shares = np.ones(1)
    if (transforms := adaptation.transforms) is not None:
        spoken = context.speech_class_sizes + 1e-9 * context.tree.sizes
        shares = np.bincount(transforms.of_class, spoken) / spoken.sum()
    spread = np.sqrt(gmms.variances.mean(axis=0))
    change = np.tensordot(shares, adaptation.matrices, 1) - unit_transform(gmms.dim)
    change *= np.append(spread, [1]) / spread[:, None]
    peak = float(np.abs(change).max())
    cells = np.rint(127 * change / (peak or 1)).astype(np.int8)
    picture = {"rows": gmms.dim, "peak": peak, "cells": base64.b64encode(cells.tobytes()).decode()}
    record = {"version": DETAILS_VERSION, "speaker": key, **adaptation.details}
    record |= {"refusal": adaptation.refusal.value} if adaptation.refusal else {}
    return record | {"transforms": len(adaptation.matrices), "picture": picture}


def made_by(details: Mapping[str, Any]) -> str:
    """Which method made which table, from any speaker's details."""
    method, beneath = details["method"], details.get("fmllr_method")
    if details["space"] == "feature":
        how = ", as close as one matrix comes to its adapted model" * details.get("predictive", 0)
        return f"The feature transforms are those of the method {method}{how}."
    said = f"The model is adapted by the method {method}."
    if beneath:
        said += f" The feature transforms beneath it are those of the method {beneath}."
    if beneath and method != "auto":
        said += " For Kaldi's plain fMLLR there, give --fmllr-method=full." * (beneath != "full")
        said += f" For {method} alone as a feature transform, give --space=feature."
    return said


def warn_unadapted(speaker: str, adaptation: Adaptation) -> None:
    if (refusal := adaptation.refusal) and refusal is not Refusal.NOT_ASKED:
        why = refusal.value
        if refusal is Refusal.TOO_LITTLE:
            why = f"{adaptation.details['frames']:.0f} frames are {why}"
        log.warning(
            '"%s" gets the unit transform, so is not adapted to: %s',
            *(speaker, why),
            extra={"kind": refusal.name},
        )


def check_room(folder: FileName, gmms: Gmms, speakers: int, without: str) -> None:
    """Before any work, for each speaker's GMMs. ``without`` is the way to do without them."""
    size = speakers * model_io.binary_size(gmms)
    path = Path(folder).resolve()
    free = shutil.disk_usage(
        next(parent for parent in (path, *path.parents) if parent.exists())
    ).free
    said = f"the adapted models of {counted(speakers, 'speaker')} will take {size / 1e9:.2f} GB"
    said += f" in {folder}"
    if size > free:
        raise KaldiMllrError(
            f"{said}, where {free / 1e9:.2f} GB are free.\nMake room, or leave them out: {without}."
        )
    if size > LARGE_OUTPUT_BYTES:
        log.warning("%s; to leave them out, %s", said, without)


def _check_distinct(wspecifiers: Iterable[str | None], name: str | None) -> None:
    tables = [parse_wspecifier(w).archive for w in wspecifiers if w]
    files = [os.path.realpath(file) for file in (*tables, name) if file]
    if len(set(files) - {os.devnull}) < len(files) - files.count(os.devnull):
        raise KaldiMllrError(
            f"two outputs go to one place: {', '.join(files)}.\nGive each its own."
        )


class TableWriter(contextlib.ExitStack):
    """Writes each speaker as it comes; the files take their names when the block ends.

    ``xforms`` and ``trans`` are the wspecifiers for model and feature space.
    """

    def __init__(
        self, model: OpenedModel, options: OutputOptions, xforms: str | None, trans: str | None
    ) -> None:
        super().__init__()
        if model.options.space == "feature" and (options.write_gmms or xforms):
            raise KaldiMllrError(
                "--space=feature leaves the model as it is, so there are no GMMs to write.\n"
                f"Drop --write-{'xforms' if xforms else 'gmms'}, or use --space=model."
            )
        _check_distinct((xforms, trans, options.write_gmms), options.write_details)
        self._model = model
        self._speakers = self._adapted = self._refined = self._misfits = 0
        self._frames = self._gain = 0.0
        self._made_by: set[str] = set()
        with contextlib.ExitStack() as stack:

            def table(wspecifier: str | None, write: Any) -> Callable[[str, Any], None] | None:
                if not wspecifier:
                    return None
                return stack.enter_context(table_writer(wspecifier, write, options.binary))

            self._xforms, self._trans = table(xforms, write_transforms), table(trans, write_array)
            self._gmms, self._details = table(options.write_gmms, model_io.write_gmms), None
            if options.write_details:
                self._details = stack.enter_context(open_output(options.write_details))
            self.push(stack.pop_all())

    def __enter__(self) -> TableWriter:
        return self

    def put(self, key: str, adaptation: Adaptation) -> None:
        details = adaptation.details
        if self._xforms:
            self._xforms(key, adaptation.transforms)
        if self._trans:
            matrix = adaptation.feature_transform
            self._trans(
                key, unit_transform(self._model.model.gmms.dim) if matrix is None else matrix
            )
        if self._gmms:
            self._gmms(key, self._model.gmms(adaptation))
        if self._details:
            self._details(json.dumps(describe(self._model, key, adaptation)).encode() + b"\n")
        log.debug(
            '"%s": gain per frame %.3f over %.0f frames', key, details["gain"], details["frames"]
        )
        warn_unadapted(key, adaptation)
        self._made_by.add(made_by(details))
        self._speakers += 1
        self._misfits += not details.get("fits", True)
        self._adapted += not adaptation.refusal
        self._refined += adaptation.refined is not None
        self._frames += details["frames"]
        self._gain += details["gain"] * details["frames"]

    @property
    def none_fits(self) -> bool:
        return self._misfits == self._speakers > 0

    def log_summary(self, used: int, skipped: int, about_gmms: bool = True) -> None:
        if self._refined and self._xforms and about_gmms:
            log.info(
                "For %d speakers the GMMs hold more than the transforms can: single means, "
                "variances and mixture weights.%s",
                self._refined,
                "" if self._gmms else " Use --write-gmms to get them.",
            )
        for said in sorted(self._made_by):
            log.info("%s", said)
        log.info(
            "Adapted %d of %d speakers on %d utterances (%d skipped). "
            "Gain per frame is %.3f over %.0f frames.",
            *(self._adapted, self._speakers, used, skipped),
            *(self._gain / (self._frames or 1), self._frames),
        )
