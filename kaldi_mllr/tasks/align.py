"""The times of one speaker's transcripts: align, adapt, and align again."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ..acoustic.background import Background
from ..acoustic.fit import misfit
from ..adapt.harm import MOST_TRANSFORMS, harmed
from ..adapt.model import OpenedModel, Tree
from ..adapt.stand_in import StandIn, has_stand_in
from ..base.arrays import Array
from ..base.console import progress
from ..base.option import OptionGroup, option
from ..base.parallel import ordered_map
from ..base.spool import Spool
from ..corpus.speaker import Speaker
from ..corpus.vocabulary import Word
from ..errors import Unusable
from ..io.exp_dir import ExpDir
from ..io.files import FileName
from ..methods.method import SPACES
from ..methods.options import Options
from ..search.aligner import DOES_NOT_FIT, Aligned
from ..search.imperfect import FittingAligner
from ..speaker.adaptation import Adaptation
from ..speaker.past import Past
from ..speaker.transcript import Transcript
from ..speaker.utterance import Labels, Utterance
from .task import SpeakerResult, Task

T = TypeVar("T")
Words = dict[str, list[str]]
# A feature transform from more speech moves no boundary, so the first pass stops here.
_ENOUGH_FRAMES, _FEWEST_STRETCHES = 1200, 5
# Below this, the estimate is worth refining in rounds, and realigning for as it goes.
_SHORT_FRAMES = 800
# With this share of the frames untranscribed speech, it adapts on what fits now, and looks again.
_UNTRANSCRIBED = 0.01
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


def _each(work: Callable[[int], T], count: int, workers: int, doing: str) -> Iterator[T]:
    found = ordered_map(work, range(count), min(workers, count or 1))
    return progress(found, count, "utterances", doing)


def _spread(lengths: Array) -> list[int]:
    """Enough utterances to adapt on: the shortest of each stretch of the speaker's recordings."""
    count = _FEWEST_STRETCHES
    while True:
        stretches = np.array_split(np.arange(len(lengths)), min(count, len(lengths)))
        chosen = [int(own[lengths[own].argmin()]) for own in stretches]
        if lengths[chosen].sum() >= _ENOUGH_FRAMES or count >= len(lengths):
            return chosen
        count += 1 + count // 4


def _share_untranscribed(aligned: Spool[Aligned]) -> float:
    """Not of all gaps, since long pauses are gaps too."""
    counts = [(each.is_stray.sum(), len(each.positions)) for each in aligned]
    return float(np.divide(*np.sum(counts, axis=0))) if counts else 0.0


class Aligning:
    """``lexicon`` is a lang folder or a text file.

    If the speech ``is_far`` from the model, a word or two that fit badly are taken for right.
    With ``is_draft`` the adaptation only serves to label the speech, and is not a result.
    """

    def __init__(
        self,
        exp: ExpDir,
        lexicon: FileName,
        estimation: AligningEstimation,
        aligning: AlignOptions,
        tree: Tree = None,
        is_far: bool = False,
        is_draft: bool = False,
    ) -> None:
        self._is_far = is_far
        self.model = OpenedModel(exp, estimation.plain(), tree, in_passes=True)
        self.aligner = FittingAligner(exp, lexicon, aligning.beam)
        self._passes, self._until_settled = self.model.passes(), aligning.passes is None
        self._count = _MOST_PASSES if aligning.passes is None else aligning.passes
        if estimation.iterations == "0":
            self._count = 0
        self._by_posterior = (aligning.boundaries or (self._count and "posterior")) == "posterior"
        # Which phones were said, and roughly when, needs no large model. Posterior boundaries are
        # then placed with the model's own scores.
        stand_in, is_rough = StandIn(self.model), self._count and (self._by_posterior or is_draft)
        self._search_gmms = stand_in.gmms if is_rough else self.model.gmms
        self._draft = stand_in if is_draft and has_stand_in(self.model) else None

    def task(self) -> Task:
        return Task(self.model, self._align, self._label)

    def _label(self, speaker: Speaker, adapted: bool) -> list[Labels]:
        words = {key: self.aligner.vocabulary.words(text) for key, text in speaker.texts.items()}
        aligned = self._in_passes(speaker.utterances, words, int(adapted), 1)[2]
        found = {each.utterance.key: each.utterance.posteriors.ids for each in aligned}
        return [Labels([], found.get(u.key, np.zeros(0, int))) for u in speaker.utterances]

    def _align(self, speaker: Speaker, workers: int) -> SpeakerResult:
        """Utterances that the speaker's transform does not suit start again, with one of their
        own."""
        vocabulary, left = self.aligner.vocabulary, speaker.utterances
        written = {key: vocabulary.read(text) for key, text in speaker.texts.items()}
        words = {key: [word.spelling for word in own] for key, own in written.items()}
        count = self._count
        for number in range(MOST_TRANSFORMS + 1):
            adaptation, used, aligned, failed = self._in_passes(
                left, words, count, workers, None if number else speaker
            )
            if not number:
                result = SpeakerResult.of(speaker, adaptation)
            again = (
                self._unsuited(aligned, used, failed)
                if count and adaptation.details["adapted"]
                else set()
            )
            kept = aligned.select(n for n, a in enumerate(aligned) if a.utterance.key not in again)
            timed = self._timed(kept, written, speaker, used, workers)
            for utterance, (transcript, lack) in zip(
                (a.utterance for a in kept), timed, strict=True
            ):
                result.transcripts[utterance.key], result.misfit[utterance.key] = transcript, lack
                result.alignments[utterance.key] = utterance.posteriors.ids
                result.fits[utterance.key] = utterance.posteriors.weights > 0
            result.failed |= {key: why for key, why in failed.items() if key not in again}
            if not (left := left.select(n for n, u in enumerate(left) if u.key in again)):
                break
            # What no transform suits is aligned unadapted.
            count *= bool(kept) and number + 1 < MOST_TRANSFORMS
        result.unknown.update(w for own in words.values() for w in own if w not in vocabulary)
        return result

    def _in_passes(
        self,
        utterances: Spool[Utterance],
        words: Words,
        count: int,
        workers: int,
        known: Speaker | None = None,
    ) -> tuple[Adaptation, Adaptation, Spool[Aligned], dict[str, str]]:
        """The last estimate, the adaptation that was used, what aligned, and why the rest did
        not."""
        initial, past = (known.initial, known.past) if known else (None, None)
        used = initial or self.model.start or Adaptation()
        if not count:
            adaptation = initial or self._passes.adapt(Spool()).with_details(chosen=False)
            aligned, failed = self._pass(utterances, words, Spool(), used, workers)
            return adaptation, used, *self._without_strangers(aligned, words, failed)
        aligned = self._first_pass(utterances, words, used, workers)
        for number in range(1, count + 1):
            before, adaptation = aligned, self._adapt(aligned, used, number, past)
            used = adaptation if adaptation.details["adapted"] else used
            aligned, failed = self._pass(utterances, words, before, used, workers)
            looks_again = number == 1 and _share_untranscribed(aligned) > _UNTRANSCRIBED
            if (
                self._until_settled
                and not looks_again
                and self._share_moved(before, aligned) < _UNSETTLED
            ):
                break
        return adaptation, used, *self._without_strangers(aligned, words, failed)

    def _without_strangers(
        self, aligned: Spool[Aligned], words: Words, failed: dict[str, str]
    ) -> tuple[Spool[Aligned], dict[str, str]]:
        kept = []
        for number, each in enumerate(aligned):
            if each.has_gaps and self.aligner.is_anothers(each, own := words[each.utterance.key]):
                failed[each.utterance.key] = str(self.aligner.misfit(own, len(each.positions)))
            else:
                kept.append(number)
        return aligned.select(kept), failed

    def _unsuited(
        self, aligned: Spool[Aligned], used: Adaptation, failed: dict[str, str]
    ) -> set[str]:
        context, plain = self.model.adapter.context, self._search_gmms(None)
        used = replace(used, refined=self._search_gmms(used))
        numbers = harmed(context, (each.utterance for each in aligned), used, plain)
        found = {each.utterance.key for each in aligned.select(numbers)}
        return found | {key for key, why in failed.items() if why.startswith(DOES_NOT_FIT)}

    def _pass(
        self,
        utterances: Spool[Utterance],
        words: Words,
        earlier: Spool[Aligned],
        adaptation: Adaptation,
        workers: int,
        is_first: bool = False,
    ) -> tuple[Spool[Aligned], dict[str, str]]:
        """What aligns, and why the rest does not. The graphs of an ``earlier`` pass serve again."""
        positions, failed = {each.utterance.key: n for n, each in enumerate(earlier)}, {}
        background = Background(self._search_gmms(adaptation))

        def work(number: int) -> Aligned | tuple[str, str]:
            (utterance,) = utterances.select([number])
            key, features = utterance.key, adaptation.features(utterance.features)
            old = next(iter(earlier.select([positions[key]]))) if key in positions else None
            try:
                graph = old.graph if old else self.aligner.graph(words[key], len(features))
            except Unusable as why:
                return key, str(why)
            if self._count:
                found = self.aligner.fitting(
                    graph,
                    words[key],
                    utterance,
                    background,
                    features,
                    old,
                    is_first or self._is_far,
                )
            else:
                found = self.aligner.forced(graph, utterance, background.gmms, features)
                found = found and self.aligner.judged(found, words[key], background, features)
            return found or old or (key, str(self.aligner.misfit(words[key], len(features))))

        def aligned() -> Iterator[Aligned]:
            for found in _each(work, len(utterances), workers, "aligning"):
                if isinstance(found, Aligned):
                    yield found
                else:
                    failed[found[0]] = found[1]

        return Spool(aligned()), failed

    def _first_pass(
        self, utterances: Spool[Utterance], words: Words, start: Adaptation, workers: int
    ) -> Spool[Aligned]:
        """Unadapted, of as many utterances as adapting needs."""
        lengths = np.array([len(each.features) for each in utterances])
        if self.model.options.space == "feature" and lengths.sum() > _ENOUGH_FRAMES:
            some = utterances.select(_spread(lengths))
            aligned, _ = self._pass(some, words, Spool(), start, workers, is_first=True)
            frames = sum(each.utterance.posteriors.weights.sum() for each in aligned)
            if frames > _ENOUGH_FRAMES / 2 or len(some) == len(utterances):
                return aligned
        return self._pass(utterances, words, Spool(), start, workers, is_first=True)[0]

    def _adapt(
        self, aligned: Spool[Aligned], initial: Adaptation, number: int, past: Past | None
    ) -> Adaptation:
        options, pdf_of = self.model.options, self.model.model.transitions.pdf_of
        speech = (each.utterance.where_weighted(pdf_of) for each in aligned)
        frames = sum(each.utterance.posteriors.weights.sum() for each in aligned)
        if frames > _SHORT_FRAMES and options.iterations == "1":
            # Posteriors by pdf are not realigned.
            speech = (replace(u, posteriors=u.posteriors.compact(pdf_of, 0)) for u in speech)
            if options.space == "feature" and number == 1:
                return self.model.adapter.adapt(Spool(speech), initial, quick=True, past=past)
        passes = self._draft if self._draft and not past else self._passes.after(past)
        return passes.adapt(Spool(speech), initial, number)

    def _share_moved(self, before: Spool[Aligned], after: Spool[Aligned]) -> float:
        """The share of the frames of ``before`` that have another phone in ``after``."""
        phone_of, moved, frames = self.model.model.transitions.phone_of, 0, 0
        old = {each.utterance.key: phone_of[each.utterance.posteriors.ids] for each in before}
        for each in after:
            if (phones := old.pop(each.utterance.key, None)) is not None:
                moved += int((phones != phone_of[each.utterance.posteriors.ids]).sum())
                frames += len(phones)
            if not old:
                break
        return moved / max(frames, 1)

    def _timed(
        self,
        aligned: Spool[Aligned],
        words: dict[str, list[Word]],
        speaker: Speaker,
        used: Adaptation,
        workers: int,
    ) -> Iterator[tuple[Transcript, float]]:
        """Each utterance's times and misfit."""
        model, gmms = self.model.model, self.model.gmms(used)
        unadapted = self._search_gmms(Adaptation())

        def work(number: int) -> tuple[Transcript, float]:
            (each,) = aligned.select([number])
            key, features = each.utterance.key, used.features(each.utterance.features)
            scored = (gmms, features) if self._by_posterior else None
            found = self.aligner.transcript(each, words[key], speaker.seconds.get(key, 0), scored)
            # Not under the adapted GMMs, which have learnt a wrong transcript too.
            pdfs = model.transitions.pdf_of[each.utterance.posteriors.ids]
            return found, misfit(unadapted, features, pdfs)

        return _each(work, len(aligned), workers, "timing")


def for_enrolment(exp: ExpDir, lexicon: FileName, tree: Tree = None) -> Aligning:
    """All of the speech is adapted on, in both spaces."""
    options = AlignOptions(passes=2, boundaries="frames")
    return Aligning(exp, lexicon, AligningEstimation(space="model"), options, tree, is_draft=True)
