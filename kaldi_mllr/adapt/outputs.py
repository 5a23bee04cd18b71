"""Adapting a stream of speakers, and writing what comes of it."""

from __future__ import annotations

import base64
import contextlib
import json
import logging
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.affine import compose, unit_transform
from ..base.option import OptionGroup, option
from ..base.parallel import ordered_map
from ..base.spool import Spool
from ..data.checks import UtteranceChecker
from ..data.speaker import LoadedSpeaker
from ..errors import KaldiMllrError
from ..io import model as model_io
from ..io.files import open_output
from ..io.matrix import write_array
from ..io.specifiers import parse_wspecifier
from ..io.tables import table_writer
from ..io.transforms import write_transforms
from ..speaker.adaptation import Adaptation
from ..speaker.utterance import Utterance
from .estimator import SpeakerAdapter

log = logging.getLogger(__name__)
DETAILS_VERSION = 1
Adapt = Callable[[Spool[Utterance], Adaptation | None], Adaptation]


@dataclass(frozen=True, kw_only=True)
class OutputOptions(OptionGroup):
    """What is written beside the transforms."""

    binary: bool = option(True, 'Write in binary mode, unless a wspecifier says "t".')
    num_threads: int = option(1, "Cores to spread the speakers over.", least=1, most=1024)
    write_gmms: str | None = option(None, "Wspecifier for adapted GMMs, for gmm-latgen-map.")
    write_details: str | None = option(
        None, "File for one JSON line a speaker: frames, candidates, code lengths, weights, gain."
    )


def describe(adapter: SpeakerAdapter, key: str, adaptation: Adaptation) -> dict[str, Any]:
    """A speaker's record, with a small picture of the mean transform of speech for the report."""
    gmms, context = adapter.model.gmms, adapter.context
    shares = np.ones(1)
    if (transforms := adaptation.transforms) is not None:
        spoken = context.speech_class_sizes + 1e-9 * context.tree.sizes
        shares = np.bincount(transforms.of_class, spoken) / spoken.sum()
    spread = np.sqrt(gmms.variances.mean(axis=0))
    change = np.tensordot(shares, adaptation.matrices, 1) - unit_transform(gmms.dim)
    change *= np.append(spread, 1) / spread[:, None]
    peak = float(np.abs(change).max())
    cells = np.rint(127 * change / (peak or 1)).astype(np.int8)
    picture = {"rows": gmms.dim, "peak": peak, "cells": base64.b64encode(cells.tobytes()).decode()}
    record = {"version": DETAILS_VERSION, "speaker": key, **adaptation.details}
    return record | {"transforms": len(adaptation.matrices), "picture": picture}


def adapt_speaker(
    adapter: SpeakerAdapter, speaker: LoadedSpeaker, adapt: Adapt | None = None
) -> Adaptation:
    """A feature transform comes out for the features as they were before any transform."""
    adaptation = (adapt or adapter.adapt)(speaker.utterances, speaker.initial)
    if speaker.applied_transform is None or adaptation.feature_transform is None:
        return adaptation
    matrix = compose(adaptation.feature_transform, speaker.applied_transform)
    return replace(adaptation, feature_transform=matrix)


def _warn_unadapted(key: str, details: dict[str, Any]) -> None:
    why = f"{details['frames']:.0f} frames are too little speech"
    if details.get("failed"):
        why = "the estimate was not finite"
    elif details["frames"] and not details["iterations"]:
        why = "no iterations were chosen"
    log.warning('"%s" gets the unit transform: %s', key, why)


def _write_results(
    adapter: SpeakerAdapter,
    results: Iterable[tuple[str, Adaptation]],
    checker: UtteranceChecker,
    wspecifier: str,
    options: OutputOptions,
) -> None:
    """Write each speaker as it comes; the files take their names once all are done."""
    in_features = adapter.options.space == "feature"
    if in_features and options.write_gmms:
        raise KaldiMllrError(
            "--space=feature leaves the model as it is, so there are no GMMs to write.\n"
            "Drop --write-gmms, or use --space=model."
        )
    tables = [parse_wspecifier(w).archive for w in (wspecifier, options.write_gmms) if w]
    files = [os.path.realpath(name) for name in (*tables, options.write_details) if name]
    if len(set(files) - {os.devnull}) < len(files) - files.count(os.devnull):
        raise KaldiMllrError(
            f"two outputs go to one place: {', '.join(files)}.\nGive each its own."
        )
    speakers = adapted = refined = 0
    frames = gain = 0.0
    with contextlib.ExitStack() as stack:
        write: Any = write_array if in_features else write_transforms
        put = stack.enter_context(table_writer(wspecifier, write, options.binary))
        put_gmms = put_details = None
        if options.write_gmms:
            table = table_writer(options.write_gmms, model_io.write_gmms, options.binary)
            put_gmms = stack.enter_context(table)
        if options.write_details:
            put_details = stack.enter_context(open_output(options.write_details))
        for key, adaptation in results:
            details = adaptation.details
            put(key, adaptation.feature_transform if in_features else adaptation.transforms)
            if put_gmms:
                put_gmms(key, adapter.gmms(adaptation))
            if put_details:
                put_details(json.dumps(describe(adapter, key, adaptation)).encode() + b"\n")
            if not details["adapted"]:
                _warn_unadapted(key, details)
            speakers, adapted = speakers + 1, adapted + details["adapted"]
            refined += adaptation.refined is not None
            frames, gain = frames + details["frames"], gain + details["gain"] * details["frames"]
    if refined:
        log.info(
            "For %d speakers the GMMs differ from the transforms: they also adapt single means, "
            "variances and weights.%s",
            refined,
            "" if options.write_gmms else " Use --write-gmms to get them.",
        )
    log.info(
        "Adapted %d of %d speakers on %d utterances (%d skipped). "
        "Gain per frame is %.3f over %.0f frames.",
        *(adapted, speakers, checker.used, checker.skipped, gain / (frames or 1), frames),
    )


def adapt_and_write(
    adapter: SpeakerAdapter,
    speakers: Iterable[LoadedSpeaker],
    checker: UtteranceChecker,
    wspecifier: str,
    options: OutputOptions,
    adapt: Adapt | None = None,
) -> None:
    """Adapt to each speaker, by ``adapt`` if it is given, and write the tables."""

    def work(speaker: LoadedSpeaker) -> tuple[str, Adaptation]:
        return speaker.key, adapt_speaker(adapter, speaker, adapt)

    results = ordered_map(work, speakers, options.num_threads, lambda s: s.utterances.in_memory)
    with contextlib.closing(results):
        _write_results(adapter, results, checker, wspecifier, options)
