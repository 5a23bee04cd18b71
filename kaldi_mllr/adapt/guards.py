"""Whether speech can teach anything: it must fit its states, and cover enough of the model."""

from __future__ import annotations

import contextlib
import logging

import numpy as np

from ..acoustic.fit import mean_rank
from ..base.affine import unit_transform
from ..methods.method import Estimator, MethodFiles, MethodInputs
from ..methods.options import Options
from ..speaker.adaptation import Adaptation
from ..speaker.data import SpeakerData

log = logging.getLogger(__name__)
# Mean ranks. True transcripts give 0.01 to 0.07 before adapting, also for children and accents;
# wrong ones 0.08 to 0.3, and noise or silence 0.15 to 0.4.
POOR_RANK = 0.08
NO_FIT_RANK = 0.13
# A rank from n frames is allowed this many over n more, since a word or two can fit badly.
_SLACK_FRAMES = 3.0
# The frames and rival pdfs of a first glance, and of a closer look.
_GLANCE, _LOOK = (40, 24), (400, 100)
# A row of a transform wants this many more HMM states heard than it has entries, or else this
# share of all states.
_SPARE_STATES = 12
_MOST_STATES = 0.6
_STEADY = 0.15
# Of speech that fits poorly, this many frames times its rank can fit by chance. Adapting must then
# bring it clearly under a poor rank, to this share of it.
_CHANCE_FRAMES, _MENDED = 750.0, 0.8
_CAUSES = (
    "check the transcripts, and that the lang folder, alignments and features are this model's"
)


def _name(speech: SpeakerData) -> str:
    return next((utterance.key for utterance in speech.utterances), "")


def _rank(speech: SpeakerData, size: tuple[int, int]) -> float:
    """From a sample of the frames of speech, under the current adaptation, less its slack."""
    context, (frames, rivals) = speech.context, size
    if not (count := len(speech.utterances)):
        return 0.0
    chosen = speech.utterances.select(range(0, count, max(1, 8 * count // frames)))
    features, pdfs, total = [], [], 0
    for utterance in chosen:
        post = utterance.posteriors
        spoken = np.flatnonzero(~context.is_silence(post) & (post.weights > 0.5))
        total += len(spoken) * count // len(chosen)
        taken = spoken[:: max(1, len(spoken) * len(chosen) // frames)]
        features.append(utterance.features[post.frames[taken]])
        pdfs.append(context.pdfs_of(post)[taken])
    if not total:
        return 0.0
    moved = (speech.current or Adaptation()).features(np.concatenate(features))
    others = np.linspace(0, context.gmms.num_pdfs - 1, rivals).astype(int)
    return mean_rank(speech.gmms, moved, np.concatenate(pdfs), others) - _SLACK_FRAMES / total


def fits_at_a_glance(speech: SpeakerData) -> bool:
    return _rank(speech, _GLANCE) < POOR_RANK / 2


def fits_well(speech: SpeakerData) -> bool:
    """Under its current adaptation."""
    return fits_at_a_glance(speech) or _rank(speech, _LOOK) < POOR_RANK


def is_steady(speech: SpeakerData) -> bool:
    """Whether it hardly varies where the model's sounds differ most, as noise does.

    One transform can carry such a sound to where any transcript seems to fit.
    """
    gmms, some = (
        speech.context.gmms,
        speech.utterances.select(range(min(len(speech.utterances), 20))),
    )
    spread = gmms.means.var(axis=0)
    telling = np.argsort(spread / gmms.variances.mean(axis=0))[-3:]
    features = np.concatenate([utterance.features[:, telling] for utterance in some])
    return bool((features.var(axis=0) / spread[telling]).mean() < _STEADY)


def warn_misfit(speech: SpeakerData, fits: bool) -> None:
    how = "fits the states given poorly" if fits else "does not fit the states given"
    log.warning('the speaker of "%s" %s: %s', _name(speech), how, _CAUSES)


class FitCheck:
    """Tells speech that is far from the model, which adapting mends, from speech that is not what
    its states say: what half of the former teaches holds for its other half."""

    def __init__(self, inputs: MethodInputs) -> None:
        self._inputs = inputs
        self._estimators: dict[str, Estimator] = {}

    def _held_out_rank(self, speech: SpeakerData, space: str) -> float:
        """That of each half of the speech, once the default method has adapted to the other."""
        if space not in self._estimators:
            default, files = Options(space=space), MethodFiles(lda=self._inputs.files.lda)
            inputs = MethodInputs(self._inputs.context, default.values, files)
            self._estimators[space] = default.entry.spaces[space](inputs)
        halves, ranks = [speech.fold(number, 2) for number in range(2)], []
        for held_out, rest in zip(halves, reversed(halves), strict=True):
            with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                held_out = held_out.with_adaptation(self._estimators[space](rest))
            ranks.append(_rank(held_out, _LOOK))
        return float(np.mean(ranks))

    def is_only_far(self, speech: SpeakerData) -> bool:
        """Whether it fits well once adapted, by what its other half teaches."""
        return self._held_out_rank(speech, "feature") < POOR_RANK

    def may_be_chance(self, speech: SpeakerData, share: float) -> bool:
        """Whether the ``share`` that fits is too short to outweigh a poor fit of the whole."""
        poor = max(share * speech.frames / _CHANCE_FRAMES, POOR_RANK)
        if _rank(speech, _LOOK) < poor:
            return False
        return self._held_out_rank(speech, "feature") >= _MENDED * poor

    def __call__(self, speech: SpeakerData) -> bool:
        """False if it does not fit at all. That, and a poor fit, draw a warning."""
        if fits_at_a_glance(speech) or (rank := _rank(speech, _LOOK)) < POOR_RANK:
            return True
        if (rank := min(rank, self._held_out_rank(speech, "feature"))) < POOR_RANK:
            return True
        # Model space can also learn sounds that are mixed up throughout, so it only has a veto.
        fits = rank < NO_FIT_RANK or self._held_out_rank(speech, "model") < NO_FIT_RANK
        warn_misfit(speech, fits)
        return fits


def check_coverage(speech: SpeakerData, adaptation: Adaptation) -> None:
    """Warns if too few sounds were heard for the transform's rows, however often each was."""
    counts = speech.context.state_counts(speech.pdf_counts())
    if not (counts > 0).any():
        return
    shares = counts[counts > 0] / counts.sum()
    heard = float(np.exp(-shares @ np.log(shares)))
    changed = adaptation.matrices != unit_transform(speech.context.gmms.dim)
    if changed.any() and heard < min(
        changed.sum(axis=2).max() + _SPARE_STATES, _MOST_STATES * len(counts)
    ):
        log.warning(
            'the speaker of "%s" covers only about %.0f of the model\'s %d phone states, too few '
            "for this structure, which may do harm; give more varied speech, or use --method=auto",
            *(_name(speech), heard, len(counts)),
        )
