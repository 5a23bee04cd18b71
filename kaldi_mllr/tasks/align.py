"""The times of one speaker's transcripts: align, adapt, and align again."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from ..acoustic.fit import misfit
from ..acoustic.front_end import FrontEnd
from ..acoustic.lexicon import phone_graph
from ..acoustic.posteriors import Posteriors
from ..acoustic.training_graph import TrainingGraph
from ..adapt.one_pass import FoldOptions, PassAdapter, fmllr_beneath
from ..base import limits
from ..base.arrays import Array
from ..base.console import progress
from ..base.option import OptionGroup, option
from ..base.parallel import ordered_map
from ..base.spool import Spool
from ..corpus.folder_checks import check_phone_names, graph_compiler
from ..corpus.vocabulary import Vocabulary
from ..io.exp_dir import ExpDir
from ..io.files import FileName, plain
from ..io.lexicon import read_lang, read_text_lexicon
from ..io.text import read_symbols
from ..methods.method import SPACES
from ..methods.options import Options
from ..search.boundaries import posterior_bounds
from ..search.timing import Timing, phones_of
from ..speaker.adaptation import Adaptation
from ..speaker.transcript import Transcript
from ..speaker.utterance import Utterance
from .task import SpeakerResult, Speech, Transcriber

T = TypeVar("T")
_RETRY_FACTOR = 10
# A longer recording has more room to go astray, and gets this many times the beam.
_LONG_FRAMES, _LONG_FACTOR = 6000, 4
# A feature transform from more speech moves no boundary, so the first pass stops here.
_ENOUGH_FRAMES = 1200
# Below this, the estimate is worth refining in rounds, and realigning for as it goes.
_SHORT_FRAMES = 800
# If adapting gives this share of the frames another phone, it started from a poor alignment.
_UNSETTLED, _MOST_PASSES = 0.15, 4


@dataclass(frozen=True, kw_only=True)
class AligningEstimation(Options):
    """The estimation options, with another default."""

    space: str = option(
        "feature",
        "With model, the GMMs are adapted too, which takes longer and seldom moves a boundary.",
        SPACES,
    )

    def plain(self) -> Options:
        return Options.of(self.given | {"space": self.space})


@dataclass(frozen=True, kw_only=True)
class AlignOptions(OptionGroup):
    """How to align."""

    passes: int | None = option(
        None,
        f"Times to adapt and align again. By default once, and up to {_MOST_PASSES} times for a "
        "speaker whose alignment changes much. With 0 it aligns once, as gmm-align-compiled does.",
        most=100,
    )
    beam: float = option(
        25.0,
        "Recordings of over a minute get four times this, and any without a path ten times.",
        least=1,
    )
    boundaries: str | None = option(
        None,
        "frames keeps the best path's. posterior moves each to the mean of its likely positions, "
        "which is more exact, and is the default unless nothing is adapted.",
        ("posterior", "frames"),
    )


@dataclass(frozen=True, eq=False)
class _Aligned:
    """An utterance with an alignment as its posteriors, and that path's ``arcs`` in ``graph``."""

    utterance: Utterance
    graph: TrainingGraph
    arcs: Array


class SpeakerAligner(Transcriber):
    """``lexicon`` is a lang folder or a text file."""

    def __init__(
        self,
        exp: ExpDir,
        front_end: FrontEnd,
        lexicon: FileName,
        estimation: AligningEstimation,
        aligning: AlignOptions,
        regtree: str | None = None,
    ) -> None:
        super().__init__(exp, front_end, options := estimation.plain(), regtree)
        self._compiler = graph_compiler(exp)
        if Path(lexicon).is_dir():
            check_phone_names(names := Path(lexicon, "phones.txt"), exp)
            self._dictionary = read_lang(lexicon)
            exp.phones = exp.phones or read_symbols(plain(names))
        else:
            self._dictionary = read_text_lexicon(plain(lexicon), exp)
        self.vocabulary = Vocabulary(self._dictionary.words)
        self._timing, self._beam = Timing(front_end, exp.phones), aligning.beam
        self._until_settled = aligning.passes is None
        self._count = _MOST_PASSES if aligning.passes is None else aligning.passes
        if options.iterations == "0":
            self._count = 0
        self._by_posterior = (
            aligning.boundaries or ("posterior" if self._count else "")
        ) == "posterior"
        fmllr = fmllr_beneath(exp.model, self.adapter.options, exp, is_needed=bool(self.start))
        self._passes = PassAdapter(self.adapter, fmllr, FoldOptions())

    def _each(self, work: Callable[[int], T], count: int, doing: str) -> Iterator[T]:
        return progress(
            ordered_map(work, range(count), min(self.workers, count or 1)),
            count,
            "utterances",
            doing,
        )

    def _align(
        self, utterance: Utterance, graph: TrainingGraph, adaptation: Adaptation
    ) -> _Aligned | None:
        search = self._compiler.aligner.search(graph.graph)
        gmms, features = self.adapter.gmms(adaptation), adaptation.features(utterance.features)
        usual = self._beam * (_LONG_FACTOR if len(features) > _LONG_FRAMES else 1)
        for beam in (usual, _RETRY_FACTOR * usual):
            if (arcs := search(gmms, features, beam)) is not None:
                post = Posteriors.from_alignment(graph.graph.ids[arcs])
                return _Aligned(replace(utterance, posteriors=post), graph, arcs)
        return None

    def _align_anew(
        self, utterance: Utterance, words: list[str], adaptation: Adaptation
    ) -> _Aligned | str:
        """Or why it cannot be aligned."""
        lexicon, numbers, unknown = self._dictionary
        frames = len(utterance.features)
        if not words:
            return "its transcript is empty"
        if not any(word in numbers for word in words):
            return "none of its words is in the lexicon"
        if frames * self.front_end.shift > limits.UTTERANCE_SECONDS:
            return f"it is too long: the limit is {limits.UTTERANCE_SECONDS // 60} minutes"
        if 3 * len(words) <= frames:
            graph = self._compiler(phone_graph(lexicon, [numbers.get(w, unknown) for w in words]))
            if aligned := self._align(utterance, graph, adaptation):
                return aligned
        seconds = frames * self.front_end.shift
        return f"its transcript does not fit: {len(words)} words in {seconds:.1f} s"

    def _pass(
        self,
        utterances: Spool[Utterance],
        words: dict[str, list[str]],
        earlier: Spool[_Aligned],
        adaptation: Adaptation,
    ) -> tuple[Spool[_Aligned], dict[str, str]]:
        """What aligns, and why the rest does not. The graphs of an ``earlier`` pass serve again."""
        positions, failed = {each.utterance.key: n for n, each in enumerate(earlier)}, {}

        def work(number: int) -> _Aligned | tuple[str, str]:
            (utterance,) = utterances.select([number])
            if (key := utterance.key) in positions:
                (old,) = earlier.select([positions[key]])
                return self._align(utterance, old.graph, adaptation) or old
            found = self._align_anew(utterance, words[key], adaptation)
            return (key, found) if isinstance(found, str) else found

        def aligned() -> Iterator[_Aligned]:
            for found in self._each(work, len(utterances), "aligning"):
                if isinstance(found, _Aligned):
                    yield found
                else:
                    failed[found[0]] = found[1]

        return Spool(aligned()), failed

    def _first_pass(
        self, utterances: Spool[Utterance], words: dict[str, list[str]]
    ) -> Spool[_Aligned]:
        """Unadapted, of as many utterances as adapting needs."""
        start, lengths = self.start or Adaptation(), [len(each.features) for each in utterances]
        if self.adapter.options.space == "feature" and sum(lengths) > _ENOUGH_FRAMES:
            some = utterances.select(
                range(int(np.cumsum(lengths).searchsorted(_ENOUGH_FRAMES)) + 1)
            )
            aligned, _ = self._pass(some, words, Spool(), start)
            if sum(len(each.arcs) for each in aligned) > _ENOUGH_FRAMES / 2:
                return aligned
        return self._pass(utterances, words, Spool(), start)[0]

    def _adapt(self, aligned: Spool[_Aligned], initial: Adaptation, number: int) -> Adaptation:
        speech = (each.utterance for each in aligned)
        options = self.adapter.options
        if sum(len(each.arcs) for each in aligned) > _SHORT_FRAMES and options.iterations == "1":
            # Posteriors by pdf are not realigned.
            pdf_of = self.exp.model.transitions.pdf_of
            speech = (replace(u, posteriors=u.posteriors.compact(pdf_of, 0)) for u in speech)
            if options.space == "feature" and number == 1:
                return self.adapter.adapt(Spool(speech), initial, quick=True)
        return self._passes.adapt(Spool(speech), initial, number)

    def _share_moved(self, before: Spool[_Aligned], after: Spool[_Aligned]) -> float:
        """The share of the frames of ``before`` that have another phone in ``after``."""
        phone_of, moved, frames = self.exp.model.transitions.phone_of, 0, 0
        old = {each.utterance.key: phone_of[each.utterance.posteriors.ids] for each in before}
        for each in after:
            if (phones := old.pop(each.utterance.key, None)) is not None:
                moved += int((phones != phone_of[each.utterance.posteriors.ids]).sum())
                frames += len(phones)
            if not old:
                break
        return moved / max(frames, 1)

    def _timed(
        self, aligned: _Aligned, adaptation: Adaptation, words: list[str], seconds: float
    ) -> Transcript:
        transitions, alignment = self.exp.model.transitions, aligned.utterance.posteriors.ids
        bounds = transitions.phone_bounds(alignment)
        word_of = aligned.graph.words[
            aligned.graph.graph.targets[aligned.arcs[bounds[:-1]]]
        ].tolist()
        if self._by_posterior:
            features = adaptation.features(aligned.utterance.features)
            bounds = posterior_bounds(
                transitions, self.adapter.gmms(adaptation), features, alignment
            )
        return self._timing.transcript(
            phones_of(transitions, alignment), bounds, word_of, words, seconds
        )

    def __call__(self, speech: Speech) -> SpeakerResult:
        words = {key: self.vocabulary.words(text) for key, text in speech.texts.items()}
        used = self.start or Adaptation()
        if self._count:
            aligned = self._first_pass(speech.utterances, words)
        else:
            aligned, failed = self._pass(speech.utterances, words, Spool(), used)
            adaptation = self._passes.adapt(Spool()).with_details(chosen=False)
        for number in range(1, self._count + 1):
            adaptation = self._adapt(aligned, used, number)
            used = adaptation if adaptation.details["adapted"] else used
            before, (aligned, failed) = aligned, self._pass(speech.utterances, words, aligned, used)
            if self._until_settled and self._share_moved(before, aligned) < _UNSETTLED:
                break
        result = SpeakerResult(adaptation, failed=failed)

        def finish(number: int) -> tuple[str, Transcript, Array, float]:
            (each,) = aligned.select([number])
            key, alignment = each.utterance.key, each.utterance.posteriors.ids
            # Not under the adapted GMMs, which have learnt a wrong transcript too.
            pdfs = self.exp.model.transitions.pdf_of[alignment]
            lack = misfit(self.exp.model.gmms, used.features(each.utterance.features), pdfs)
            return (
                key,
                self._timed(each, used, words[key], speech.seconds.get(key, 0)),
                alignment,
                lack,
            )

        for key, transcript, alignment, lack in self._each(finish, len(aligned), "timing"):
            result.transcripts[key], result.alignments[key], result.misfit[key] = (
                transcript,
                alignment,
                lack,
            )
        result.unknown.update(w for own in words.values() for w in own if w not in self.vocabulary)
        return result
