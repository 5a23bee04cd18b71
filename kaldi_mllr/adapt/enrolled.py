"""Any task, started from what is known of the speaker, and adding to that."""

import logging
from collections.abc import Callable, Container
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.affine import unit_transform
from ..base.arrays import Array, extend
from ..base.options import OptionGroup, option
from ..base.spool import Spool
from ..errors import KaldiMllrError, counted, first_few
from ..estimators.accumulators import Accumulators, Digest, EnrolmentStats, digest_of
from ..estimators.adaptation import Adaptation, Refusal
from ..estimators.speech import SpeakerData
from ..estimators.utterance import Utterance
from ..gmm.features import cmvn_stats
from ..kaldi.speaker import Speaker
from .enrolment import adapted_to, decoded_speech_hurts, learn, load_enrolment
from .fit.choice import COMPARED_FRAMES, best_candidate, frame_scores
from .fit.verifier import DECODED_RATIO
from .model import OpenedModel
from .stored.enrolment_dir import EnrolmentDir
from .task import SpeakerResult, Task

log = logging.getLogger(__name__)

# The enrolment's cepstral mean counts for at most this many frames beside the new speech.
_MEAN_FRAMES = 1000.0
# Fewer frames than this give no reliable cepstral mean.
_OWN_MEAN_FRAMES = 150
# With so many times its frames, new speech outweighs an enrolment that gains fewer nats a frame.
_OUTWEIGHS, _WORTHWHILE_GAIN = 2, 0.5
# A speaker in memory is estimated again once the statistics have grown by this share.
_STALE_SHARE = 0.04
# Aligned anew, the same words have fewer of their frames than this in states that are new.
_UNSEEN_SHARE = 0.15


@dataclass(frozen=True, kw_only=True)
class EnrolledOptions(OptionGroup):
    enrolled: str | None = option(None, "An enrolment folder to start each speaker from.")
    keep_learning: bool = option(
        False, "Add this speech to the --enrolled folder, which is made if it is missing."
    )

    def store(self, model: OpenedModel) -> EnrolmentDir | None:
        folder = self.enrolled
        return EnrolmentDir(folder, model.model.gmms, self.keep_learning) if folder else None

    def check(self, find_speakers: bool) -> None:
        if self.keep_learning and not self.enrolled:
            raise KaldiMllrError(
                "--keep-learning needs a folder to learn into.\nGive --enrolled=DIR."
            )
        if self.enrolled and find_speakers:
            raise KaldiMllrError(
                "--find-speakers makes new speakers, who are not enrolled.\nDrop one of the two."
            )


class EnrolledStart:
    """Accumulated statistics, with the adaptation from them."""

    def __init__(
        self, model: OpenedModel, accumulated: Accumulators | None, stored: Adaptation | None = None
    ) -> None:
        self._model, self.accumulated, self._stored = model, accumulated, stored

    @cached_property
    def adaptation(self) -> Adaptation | None:
        adaptation = self._stored or (
            self.accumulated and adapted_to(self._model, self.accumulated)
        )
        return adaptation if adaptation and adaptation.is_adapted else None


class EnrolmentState:
    """One speaker's enrolment, and the ways to start from it."""

    def __init__(
        self, model: OpenedModel, stats: EnrolmentStats, stored: Adaptation | None = None
    ) -> None:
        self._model, self.stats, self._frames_since_estimate = model, stats, 0.0
        self._all = self._transcribed = EnrolledStart(model, stats.whole, stored)
        self._decoded_hurts: bool | None = None
        if stats.transcribed and stats.decoded:
            self._transcribed = EnrolledStart(model, stats.transcribed)

    def add(self, new: EnrolmentStats) -> None:
        self.stats += new
        self._frames_since_estimate += new.decoded.frames if new.decoded else 0
        accumulated, seen = self.stats.whole, self._all.accumulated
        is_stale = (
            new.transcribed or not seen or self._frames_since_estimate > _STALE_SHARE * seen.frames
        )
        self._all = EnrolledStart(
            self._model, accumulated, None if is_stale else self._all.adaptation
        )
        if is_stale:
            self._frames_since_estimate, self._decoded_hurts = 0.0, None
        if new.transcribed:
            self._transcribed = EnrolledStart(self._model, self.stats.transcribed)

    def starts(self) -> list[EnrolledStart]:
        """The more trusted first: from all the speech, then from the transcribed speech alone.

        If decoded speech harms the fit to the transcribed speech, only its CMVN is used.
        """
        transcribed, combined, supervised = self.stats.transcribed, self._all, self._transcribed
        if not (transcribed and self.stats.decoded and combined.accumulated):
            return [combined]
        # An enrolment made from an fMLLR matrix has no sums of Gaussians to test on.
        if self._decoded_hurts is None and transcribed.sums.frames:
            self._decoded_hurts = decoded_speech_hurts(
                self._model, transcribed, combined.adaptation, supervised.adaptation
            )
        if not self._decoded_hurts:
            return [combined, supervised]
        with_all_cmvn = replace(transcribed, cmvn=combined.accumulated.cmvn)
        return [supervised, EnrolledStart(self._model, with_all_cmvn, supervised.adaptation)]

    def _with_start(
        self,
        speaker: Speaker,
        start: EnrolledStart,
        new_cmvn: Array | None,
        max_enrolled_frames: float,
    ) -> Speaker:
        """Attaches the start. CMVN is redone from ``new_cmvn`` and some of the enrolled frames."""
        exp = self._model.exp
        enrolled_cmvn = start.accumulated.cmvn if start.accumulated else np.zeros(0)
        assert exp
        if (
            new_cmvn is not None
            and enrolled_cmvn.shape == new_cmvn.shape
            and enrolled_cmvn[0, -1] > 0
        ):
            stats = new_cmvn + enrolled_cmvn * min(1, max_enrolled_frames / enrolled_cmvn[0, -1])
            pairs = zip(speaker.utterances, speaker.raw_utterances, strict=True)
            moved = (
                replace(u, features=exp.pipeline(x.features, stats))
                for u, x in pairs
                if x.features is not None
            )
            speaker = replace(speaker, utterances=Spool(moved))
        return replace(speaker, initial=start.adaptation, accumulated=start.accumulated)

    def _scores(self, speaker: Speaker) -> Array:
        """Scores a sample of the frames under the speaker's start, each by its best Gaussian.

        Decoded words would favour the start that they were decoded with.
        """
        count = len(speaker.utterances)
        sample = speaker.utterances.select(range(0, count, 1 + 10 * count // COMPARED_FRAMES))
        frames = np.concatenate([utterance.features for utterance in sample])
        frames = frames[:: 1 + len(frames) // (2 * COMPARED_FRAMES)]
        gmms = self._model.gmms(speaker.initial)
        return frame_scores(gmms, speaker.initial or Adaptation(), frames)

    def with_best_start(self, speaker: Speaker) -> Speaker:
        """The speaker with the most trusted start, unless the speech fits another clearly better.

        One candidate uses only the new speech's CMVN, in case the microphone has changed. Another
        has no enrolment at all, in case that is of another voice. It also serves where the new
        speech outweighs the enrolment.
        """
        new_cmvn = cmvn_stats(raw.observed for raw in speaker.raw_utterances)
        if self._all.accumulated or self._all.adaptation:
            starts = self.starts()
            choices = [self._with_start(speaker, start, new_cmvn, _MEAN_FRAMES) for start in starts]
            if new_cmvn is not None and new_cmvn[0, -1] >= _OWN_MEAN_FRAMES:
                choices.append(self._with_start(speaker, starts[0], new_cmvn, 0))
                choices.append(speaker)
            if len(choices) == 1 or not len(speaker.utterances):
                return choices[0]
            scores = [*map(self._scores, choices)]
            best, enrolled = best_candidate(scores), starts[0].accumulated
            if (
                choices[-1] is speaker
                and enrolled
                and new_cmvn is not None
                and new_cmvn[0, -1] > _OUTWEIGHS * enrolled.frames
            ):
                best = best if np.mean(scores[best] - scores[-1]) > _WORTHWHILE_GAIN else -1
            speaker = choices[best]
        return speaker

    def with_mean_as_transform(self, speaker: Speaker) -> Speaker:
        """As ``with_best_start``, for tables that must go with the data folder's own CMVN.

        Another cepstral mean only shifts the features, so least squares gives it as a transform.
        """
        dim, started = self._model.model.gmms.dim, self.with_best_start(speaker)
        # A prior worth one frame pulls the matrix towards the identity, and leaves the offset free.
        gram = np.diag(np.append(self._model.model.gmms.variances.mean(axis=0), [1e-9]))
        cross = np.zeros((dim + 1, dim))
        for old, new in zip(speaker.utterances, started.utterances, strict=True):
            points = extend(old.features.astype(float))
            gram += points.T @ points
            cross += points.T @ (new.features - old.features)
        shift = unit_transform(dim) + np.linalg.solve(gram, cross).T
        return replace(started, applied_transform=shift)


def digests_of(speaker: Speaker) -> dict[str, Digest]:
    pairs = zip(speaker.utterances, speaker.raw_utterances, strict=True)
    return {u.key: digest_of(raw.observed, speaker.texts.get(u.key, "")) for u, raw in pairs}


def accumulate_result(
    model: OpenedModel,
    speaker: Speaker,
    result: SpeakerResult,
    supervised: bool,
    repeated: Container[str] = (),
) -> EnrolmentStats:
    """Leaves out what has no words, or does not fit them, and the ``repeated`` utterances."""
    adaptation, context = result.adaptation, model.adapter.context
    if adaptation.refusal is Refusal.MISMATCH:
        return EnrolmentStats()
    current, verifier = replace(adaptation, refined=model.gmms(adaptation)), model.adapter.verifier

    def should_accumulate(utterance: Utterance) -> bool:
        if utterance.key in repeated or not result.transcripts[utterance.key].words:
            return False
        return (
            supervised
            or verifier.sampled_ratio(SpeakerData(context, Spool([utterance]), current))
            > DECODED_RATIO
        )

    if not (kept := Spool(filter(should_accumulate, result.labelled(speaker.utterances)))):
        return EnrolmentStats()
    keys = {utterance.key for utterance in kept}
    pairs = zip(speaker.utterances, speaker.raw_utterances, strict=True)
    cmvn = cmvn_stats(raw.observed for utterance, raw in pairs if utterance.key in keys)
    assert cmvn is not None
    # A transcript that did not fit may be corrected, and then given again.
    digests = [
        d
        for key, d in digests_of(speaker).items()
        if key in keys or not (supervised or key in repeated)
    ]
    accumulated = learn(model, kept, adaptation, cmvn, supervised).of_speech(digests)
    return (
        EnrolmentStats(transcribed=accumulated)
        if supervised
        else EnrolmentStats(decoded=accumulated)
    )


def _repeated(
    model: OpenedModel, speaker: Speaker, stats: EnrolmentStats, result: SpeakerResult
) -> set[str]:
    """The utterances that were learnt from already. Sums cannot unlearn one's earlier words."""
    known = stats.digests(bool(speaker.texts))
    again = {k: (known[d[:2]], d[2]) for k, d in digests_of(speaker).items() if d[:2] in known}
    changed = {key for key, (old, new) in again.items() if old and new and old != new}
    if stats.transcribed and (
        unlisted := {k for k, (old, new) in again.items() if new and not old}
    ):
        # Release 0.4 listed no words. Other words show in states that have no sums.
        context = model.adapter.context
        pdfs = context.gmms.pdf_of[stats.transcribed.sums.index]
        for utterance in result.labelled(u for u in speaker.utterances if u.key in unlisted):
            spoken = context.pdfs_of(post := utterance.posteriors)[~context.is_silence(post)]
            if np.isin(spoken, pdfs, invert=True).sum() > _UNSEEN_SHARE * len(spoken):
                changed.add(utterance.key)
    if changed:
        raise KaldiMllrError(
            f'"{speaker.key}" was enrolled with other words for {first_few(sorted(changed), 5)}.\n'
            "Enrol the speaker anew on all the mended transcripts, without --keep-learning."
        )
    return {*again}


def stored_states(model: OpenedModel, folder: EnrolmentDir) -> Callable[[str], EnrolmentState]:
    def state(name: str) -> EnrolmentState:
        if name not in folder:
            log.warning('"%s" is not enrolled in %s, and starts unadapted', name, folder.path)
        return EnrolmentState(model, *load_enrolment(model, folder, name))

    return state


def enrolled_task(task: Task, states: Callable[[str], EnrolmentState], learns: bool) -> Task:
    """Each speaker starts from its state. With ``learns``, each result has what was ``learnt``."""
    model = task.model

    def run(speaker: Speaker, workers: int) -> SpeakerResult:
        state = states(speaker.key)
        supervised = bool(speaker.texts)
        result = task.run(started := state.with_best_start(speaker), workers)
        if not learns:
            return result
        if repeated := _repeated(model, speaker, state.stats, result):
            amount = counted(len(repeated), "utterance")
            log.info(
                '"%s": the enrolment has %s already, and counts none twice.', speaker.key, amount
            )
        learnt = accumulate_result(model, started, result, supervised, repeated)
        result.learnt = learnt if learnt.whole or not repeated else None
        return result

    return Task(model, run, task.label)
