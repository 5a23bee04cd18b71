"""Kaldi's ``FasterDecoder``, from the ``kaldi-decoder`` wheel, fed with our log-likelihoods."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...adapt.scores import SpeakerScores
from ...base.arrays import Array
from ...base.log import progress
from ...base.options import OptionGroup, option
from ...base.pool import ordered_map
from ...base.spool import Spool
from ...errors import KaldiMllrError
from ...estimators.utterance import Labels, Utterance
from ...kaldi.files import FileName, plain
from ...kaldi.folders.checks import check_graph, checked_phone_names
from ...kaldi.folders.exp_dir import ExpDir
from ...kaldi.job_tables import existing
from ...kaldi.text import read_symbols

# A draft's words only label the speech for the next pass, and few states hardly harm that. Its beam
# stays, since a narrower one loses the words of speakers who are far from the model.
_DRAFT_ACTIVE = 350
_LARGE_STATES = 200_000
# Frames at a time, so that their scores stay in the processor's cache.
_FRAMES = 32


@dataclass(frozen=True, kw_only=True)
class DecoderOptions(OptionGroup):
    """There are no lattices to try other LM weights on, so the scale is where recipes do best."""

    acoustic_scale: float = option(
        1 / 13, "One over the language model's weight.", minimum=1e-4, maximum=100
    )
    beam: float = option(
        12.0, "A wider beam is slower and misses fewer words.", minimum=1, maximum=1000
    )
    max_active: int = option(
        4000, "The most states that the search keeps.", minimum=21, maximum=2**31 - 1
    )


class Decoder:
    """Best paths through a graph folder's ``HCLG.fst``."""

    def __init__(self, folder: FileName, exp: ExpDir, options: DecoderOptions) -> None:
        self.folder, self.exp, model = Path(folder), exp, exp.model
        self.phones = checked_phone_names(self.folder, exp)
        import kaldi_decoder
        import kaldifst

        self._fst, self._search = kaldifst, kaldi_decoder
        last_word = check_graph(folder, model)
        self._graph = self._fst.StdFst.read(os.fspath(self.folder / "HCLG.fst"))
        self._words_file = existing(folder, "words.txt", "Copy it from the lang folder.")
        self.symbols = read_symbols(plain(self._words_file))
        self._words = {number: word for word, number in self.symbols.items()}
        self._check_words([last_word] if last_word else [])
        self._pdfs = model.transitions.pdf_of[1:]
        self._scale = np.float32(options.acoustic_scale)
        self._options = options
        # In a large graph, a narrow search changes this share of the words whatever the model.
        self.draft_noise = 0.1 if self._graph.num_states > _LARGE_STATES else 0.04

    def _check_words(self, numbers: list[int]) -> None:
        if unknown := set(numbers) - self._words.keys():
            raise KaldiMllrError(
                f"{self._words_file} has no word number {min(unknown)}.\n"
                "Use the words.txt that the graph was made with."
            )

    def _best_path(self, blocks: Iterable[Array], beam_scale: float, is_draft: bool) -> Labels:
        beam, active = beam_scale * self._options.beam, self._options.max_active
        active = min(active, _DRAFT_ACTIVE) if is_draft else active
        limits = self._search.FasterDecoderOptions(beam, active, 20)
        decoder, done = self._search.FasterDecoder(self._graph, limits), 0
        decoder.init_decoding()
        best = [np.zeros(0)]
        for block in blocks:
            # The wheel's only source of scores is a matrix with a column for each transition-id.
            for part in np.split(self._scale * block, range(_FRAMES, len(block), _FRAMES)):
                scores = part.take(self._pdfs, axis=1, mode="wrap")
                decoder.advance_decoding(self._search.DecodableCtc(scores, done))
                done += len(part)
            best.append(block.max(axis=1))
        has_path, path = decoder.get_best_path()
        ids, words = self._fst.get_linear_symbol_sequence(path)[1:3] if has_path else ([], [])
        self._check_words(words)
        costs = self._costs(path, len(ids)) if ids and not is_draft else None
        if costs is not None:
            costs[:, 1] = costs[:, 1] / self._scale + np.concatenate(best)[: len(ids)]
        return Labels(
            [self._words[word] for word in words],
            np.array(ids, np.int64),
            costs,
            decoder.reached_final(),
        )

    def _costs(self, path: Any, frames: int) -> Array:
        """(frames, 2): the graph's and the speech's."""
        costs, frame, state = np.zeros((frames, 2), np.float32), 0, str(path.start)
        # The library has no iterator over a lattice's arcs.
        arcs = {row[0]: row[1:] for row in map(str.split, path.to_str().splitlines()) if row[3:]}
        while state in arcs:
            state, label, _, *weight = arcs[state]
            costs[min(frame, frames - 1)] += [
                float(cost) for cost in (*weight, "0,0")[0].split(",")
            ]
            frame += label != "0"
        return costs

    def decode(
        self,
        scores: SpeakerScores,
        utterances: Iterable[Utterance],
        workers: int = 1,
        beam_scale: float = 1,
        is_draft: bool = False,
    ) -> list[Labels]:
        """One speaker's utterances, in the order that ``scores`` was made for.

        ``beam_scale`` multiplies the beam. A draft is narrow and rough, and has no costs.
        """

        speech = utterances if isinstance(utterances, Spool) else Spool(utterances)

        def search(number: int) -> Labels:
            utterance = speech[number]
            return self._best_path(
                scores.blocks(number, utterance.features, is_draft), beam_scale, is_draft
            )

        order = scores.quickest_order(len(speech))
        paths = progress(ordered_map(search, order, workers), len(order), "utterances", "decoding")
        by_number = dict(zip(order, paths, strict=True))
        return [by_number[number] for number in range(len(order))]
