"""The times of one speaker's transcripts: align, adapt, and align again."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ..acoustic.garbage import GarbageModel
from ..acoustic.verifier import Calibration, Verdict, mean_ratio
from ..adapt.choice import MAX_TRANSFORMS, in_groups, unsuited
from ..adapt.guards import Verified, warn_of
from ..adapt.model import OpenedModel, Tree
from ..adapt.stand_in import StandIn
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
from ..search.aligned import Aligned
from ..search.aligner import RETRY_FACTOR, Misfit
from ..search.imperfect import FittingAligner
from ..speaker.adaptation import Adaptation, Refusal
from ..speaker.past import Past
from ..speaker.transcript import Transcript
from ..speaker.utterance import Labels, Utterance
from .task import Fit, SpeakerResult, Task

T = TypeVar("T")
Words = dict[str, list[str]]
# A feature transform from more speech moves no boundary, so the first pass stops here.
_ENOUGH_FRAMES, _FEWEST_STRETCHES = 1200, 5
# Below this, the estimate is worth refining in rounds, and realigning for as it goes.
_SHORT_FRAMES = 800
# If what a pass found makes flaws this share cheaper, there may be more of them.
_CHEAPER = 0.15
# The frames that a speaker's usual ratio is taken from.
_LEVEL_FRAMES = 300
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


@dataclass(frozen=True, eq=False)
class _Pass:
    """What aligned under the adaptation that was ``used``, and why the rest did not."""

    used: Adaptation
    calibration: Calibration
    aligned: Spool[Aligned]
    failed: dict[str, Unusable]

    def recalibrated(self) -> Calibration:
        """With the flaws that it found."""
        counts = [(each.num_flaws, each.num_words - each.num_deleted) for each in self.aligned]
        return Calibration(self.calibration.level, *np.sum([(0, 0), *counts], axis=0).tolist())


class Aligning:
    """``lexicon`` is a lang folder or a text file.

    What was said is always decided under a feature transform, since an adapted model would learn
    a wrong transcript too. With ``is_draft`` the adaptation only serves to label the speech.
    """

    def __init__(
        self,
        exp: ExpDir,
        lexicon: FileName,
        estimation: AligningEstimation,
        aligning: AlignOptions,
        tree: Tree = None,
        is_draft: bool = False,
    ) -> None:
        self.model = model = OpenedModel(exp, estimation.plain(), tree, in_passes=True)
        self.aligner = FittingAligner(exp, lexicon, aligning.beam)
        self._is_exact, self._in_features = (
            estimation.exact_transcripts,
            estimation.space == "feature",
        )
        default = Options(space="feature", exact_transcripts=self._is_exact)
        self._fmllr = (
            model.adapter if self._in_features else model.fmllr or OpenedModel(exp, default).adapter
        )
        self._until_settled = aligning.passes is None
        self._count = _MOST_PASSES if aligning.passes is None else aligning.passes
        if estimation.iterations == "0":
            self._count = 0
        self._by_posterior = (aligning.boundaries or (self._count and "posterior")) == "posterior"
        # Which phones were said, and roughly when, needs no large model. Posterior boundaries are
        # then placed with the model's own scores.
        self._stand_in, self._is_draft = StandIn(model), is_draft
        is_rough = self._count and (self._by_posterior or is_draft)
        self._search_gmms = self._stand_in.gmms if is_rough else model.gmms

    def task(self) -> Task:
        return Task(self.model, self._align, self._label)

    def _label(self, speaker: Speaker, adapted: bool) -> list[Labels]:
        words = {key: self.aligner.vocabulary.words(text) for key, text in speaker.texts.items()}
        if adapted:
            _, last = self._in_passes(speaker.utterances, words, 1, 1)
        else:
            start = self.model.start or Adaptation()
            last = self._pass(speaker.utterances, words, Spool(), start, Calibration(), 1)
        ids = {each.utterance.key: each.utterance.posteriors.ids for each in last.aligned}
        return [Labels([], ids.get(u.key, np.zeros(0, int))) for u in speaker.utterances]

    def _align(self, speaker: Speaker, workers: int) -> SpeakerResult:
        vocabulary, keys = self.aligner.vocabulary, [each.key for each in speaker.utterances]
        written = {key: vocabulary.read(text) for key, text in speaker.texts.items()}
        words = {key: [word.spelling for word in text] for key, text in written.items()}
        count, result = self._count, None

        def attempt(left: list[int], before: int) -> tuple[tuple[Adaptation, _Pass], list[int]]:
            nonlocal count
            speech, known = speaker.utterances.select(left), None if before else speaker
            adaptation, last = self._in_passes(speech, words, count, workers, known)
            again = self._unsuited(last) if count and adaptation.is_adapted else set()
            # What no transform suits is aligned unadapted.
            count *= len(again) < len(left) and before + 1 < MAX_TRANSFORMS
            return (adaptation, last), [number for number in left if keys[number] in again]

        for kept, (adaptation, last) in in_groups(len(keys), attempt):
            result, done = result or SpeakerResult.of(speaker, adaptation), {keys[n] for n in kept}
            chosen = (n for n, each in enumerate(last.aligned) if each.utterance.key in done)
            last = replace(last, aligned=last.aligned.select(chosen))
            for key, ids, transcript, fit in self._timed(last, written, speaker, workers):
                result.alignments[key], result.transcripts[key], result.fits[key] = (
                    ids,
                    transcript,
                    fit,
                )
            for key in done & last.failed.keys():
                result.failed[key] = str(last.failed[key])
                if isinstance(last.failed[key], Misfit):
                    result.fits[key] = Fit(Verdict.MISFIT)
        assert result
        result.unknown.update(w for text in words.values() for w in text if w not in vocabulary)
        return result

    def _in_passes(
        self,
        utterances: Spool[Utterance],
        words: Words,
        count: int,
        workers: int,
        known: Speaker | None = None,
    ) -> tuple[Adaptation, _Pass]:
        """The last estimate, and the last pass without the transcripts that do not fit."""
        initial, past = (known.initial, known.past) if known else (None, None)
        start = initial or self.model.start or Adaptation()
        if not count:
            adaptation = initial or self.model.unadapted(Refusal.NOT_ASKED).with_details(
                chosen=False
            )
            last = self._pass(utterances, words, Spool(), start, Calibration(), workers)
            return adaptation, self._without_misfits(last, words)
        last = self._first_pass(utterances, words, start, workers)
        for number in range(1, count + 1):
            before, speech = last, self._speech(last)
            if number == 1:
                labelled = self._fmllr.speech(speech, start)
                verdict, speech, _ = self._fmllr.verified(labelled, warns=False)
                # The passes to come decide on single stretches.
                if known:
                    warn_of(Verified(verdict, speech), labelled)
            adaptation = self._adapt(speech, last.used, number, verdict, past)
            used = adaptation if adaptation.is_adapted else last.used
            level = self._fmllr.verifier.glance(self._fmllr.speech(speech, used), _LEVEL_FRAMES)
            calibration = replace(before.recalibrated(), level=level)
            last = self._pass(utterances, words, before.aligned, used, calibration, workers)
            if self._until_settled and self._has_settled(before, last):
                break
        last = self._without_misfits(last, words)
        if self._in_features:
            return adaptation, last
        passes = self._stand_in.passes(past, self._is_draft)
        adaptation = passes.adapt(self._speech(last), last.used, 1, verdict)
        return adaptation, self._realigned(last, words, adaptation, workers)

    def _speech(self, last: _Pass) -> Spool[Utterance]:
        pdf_of = self.model.model.transitions.pdf_of
        speech = (each.utterance.where_weighted(pdf_of) for each in last.aligned)
        if self._is_long(each.utterance for each in last.aligned):
            # Posteriors by pdf are not realigned.
            speech = (replace(u, posteriors=u.posteriors.compact(pdf_of, 0)) for u in speech)
        return Spool(speech)

    def _is_long(self, speech: Iterable[Utterance]) -> bool:
        frames = sum(each.posteriors.weights.sum() for each in speech)
        return bool(frames > _SHORT_FRAMES) and self.model.options.iterations == "1"

    def _adapt(
        self,
        speech: Spool[Utterance],
        initial: Adaptation,
        number: int,
        verdict: Verdict,
        past: Past | None,
    ) -> Adaptation:
        """The feature transform."""
        quick = number == 1 and self._is_long(speech)
        if self._in_features and not quick:
            return self._stand_in.passes(past, self._is_draft).adapt(
                speech, initial, number, verdict
            )
        return self._fmllr.adapt(speech, initial, quick, verdict, past)

    def _has_settled(self, before: _Pass, after: _Pass) -> bool:
        if after.recalibrated().gap_cost < (1 - _CHEAPER) * after.calibration.gap_cost:
            return False
        phone_of, moved, frames = self.model.model.transitions.phone_of, 0, 0
        old = {a.utterance.key: phone_of[a.utterance.posteriors.ids] for a in before.aligned}
        for each in after.aligned:
            if (phones := old.pop(each.utterance.key, None)) is not None:
                moved += int((phones != phone_of[each.utterance.posteriors.ids]).sum())
                frames += len(phones)
            if not old:
                break
        return moved < _UNSETTLED * max(frames, 1)

    def _without_misfits(self, last: _Pass, words: Words) -> _Pass:
        if self._is_exact or not self._count:
            return last
        kept, failed = [], dict(last.failed)
        for number, each in enumerate(last.aligned):
            if each.verdict(last.calibration) is Verdict.MISFIT:
                key = each.utterance.key
                failed[key] = self.aligner.misfit(words[key], len(each.positions))
            else:
                kept.append(number)
        return replace(last, aligned=last.aligned.select(kept), failed=failed)

    def _unsuited(self, last: _Pass) -> set[str]:
        context, plain = self.model.adapter.context, self._search_gmms(None)
        used = replace(last.used, refined=self._search_gmms(last.used))
        numbers = unsuited(context, (each.utterance for each in last.aligned), used, plain)
        keys = {each.utterance.key for each in last.aligned.select(numbers)}
        return keys | {key for key, why in last.failed.items() if isinstance(why, Misfit)}

    def _garbage(self, adaptation: Adaptation) -> GarbageModel:
        return GarbageModel(self._search_gmms(adaptation), self.model.adapter.context.silence_pdfs)

    def _pass(
        self,
        utterances: Spool[Utterance],
        words: Words,
        earlier: Spool[Aligned],
        adaptation: Adaptation,
        calibration: Calibration,
        workers: int,
    ) -> _Pass:
        """The graphs of an ``earlier`` pass serve again."""
        positions, failed = {each.utterance.key: n for n, each in enumerate(earlier)}, {}
        garbage, aligner = self._garbage(adaptation), self.aligner

        def work(number: int) -> Aligned | tuple[str, Unusable]:
            (utterance,) = utterances.select([number])
            key, features = utterance.key, adaptation.features(utterance.features)
            old = next(iter(earlier.select([positions[key]]))) if key in positions else None
            try:
                graph = (
                    old.graph if old else aligner.graph(words[key], len(features), self._is_exact)
                )
            except Unusable as why:
                return key, why
            task = (graph, words[key], utterance, garbage, features)
            if self._is_exact:
                aligned = aligner.forced(*task, (1, RETRY_FACTOR, np.inf))
            else:
                aligned = (
                    aligner.fitting(*task, old, calibration)
                    if self._count
                    else aligner.forced(*task)
                )
            return aligned or old or (key, aligner.misfit(words[key], len(features)))

        def aligned() -> Iterator[Aligned]:
            for outcome in _each(work, len(utterances), workers, "aligning"):
                if isinstance(outcome, Aligned):
                    yield outcome
                else:
                    failed[outcome[0]] = outcome[1]

        return _Pass(adaptation, calibration, Spool(aligned()), failed)

    def _first_pass(
        self, utterances: Spool[Utterance], words: Words, start: Adaptation, workers: int
    ) -> _Pass:
        """Unadapted, of as many utterances as adapting needs."""
        lengths = np.array([len(each.features) for each in utterances])
        if lengths.sum() > _ENOUGH_FRAMES:
            sample = utterances.select(_spread(lengths))
            first = self._pass(sample, words, Spool(), start, Calibration(), workers)
            frames = sum(each.utterance.posteriors.weights.sum() for each in first.aligned)
            if frames > _ENOUGH_FRAMES / 2 or len(sample) == len(utterances):
                return first
        return self._pass(utterances, words, Spool(), start, Calibration(), workers)

    def _realigned(self, last: _Pass, words: Words, adaptation: Adaptation, workers: int) -> _Pass:
        """The same words and ratios, with their times under an adapted model."""
        used = adaptation if adaptation.is_adapted else last.used
        garbage = self._garbage(used)

        def work(number: int) -> Aligned:
            (old,) = last.aligned.select([number])
            if old.has_gaps:
                return old
            features, said = used.features(old.utterance.features), words[old.utterance.key]
            new = self.aligner.forced(old.graph, said, old.utterance, garbage, features)
            return replace(new, ratios=old.ratios) if new else old

        aligned = Spool(_each(work, len(last.aligned), workers, "aligning"))
        return replace(last, used=used, aligned=aligned)

    def _timed(
        self, last: _Pass, words: dict[str, list[Word]], speaker: Speaker, workers: int
    ) -> Iterator[tuple[str, Array, Transcript, Fit]]:
        """Each utterance's key, alignment, times and fit."""
        gmms = (self.model.gmms if self._by_posterior else self._search_gmms)(last.used)

        def work(number: int) -> tuple[str, Array, Transcript, Fit]:
            (each,) = last.aligned.select([number])
            key, post = each.utterance.key, each.utterance.posteriors
            features, seconds = (
                last.used.features(each.utterance.features),
                speaker.seconds.get(key, 0),
            )
            verdict, sure = each.verdict(last.calibration), each.sure_words(last.calibration)
            timed = self.aligner.transcript(
                each, words[key], sure, seconds, gmms, features, self._by_posterior
            )
            return (
                key,
                post.ids,
                timed,
                Fit(verdict, mean_ratio(each.ratios), post.weights > 0, sure),
            )

        return _each(work, len(last.aligned), workers, "timing")


def for_enrolment(
    exp: ExpDir, lexicon: FileName, tree: Tree = None, exact_transcripts: bool = False
) -> Aligning:
    """It decides what was said just as ``align`` does, and then adapts the model too."""
    estimation = AligningEstimation(space="model", exact_transcripts=exact_transcripts)
    return Aligning(
        exp, lexicon, estimation, AlignOptions(boundaries="frames"), tree, is_draft=True
    )
