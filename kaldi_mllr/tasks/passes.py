"""Adapting without transcripts, with the embedded decoder: decode, adapt, decode again.

It has no lattices to rescore, so every pass is a search.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

from ..acoustic.posteriors import Posteriors
from ..adapt.estimator import SpeakerAdapter
from ..adapt.one_pass import FoldOptions, PassAdapter, fmllr_beneath
from ..adapt.schedule import DESCENT_PASSES, PASSES, Change
from ..base.option import option
from ..base.spool import Spool
from ..errors import KaldiMllrError
from ..io.exp_dir import ExpDir
from ..search.decoder import Decoder, Hypothesis
from ..speaker.adaptation import Adaptation
from ..speaker.scores import SpeakerScores
from ..speaker.utterance import Utterance


@dataclass(frozen=True, kw_only=True)
class PassOptions(FoldOptions):
    """How often to decode and adapt."""

    passes: int | None = option(
        None,
        "Without transcripts: the most times to adapt and decode again; it stops once the words "
        f"have settled. By default {PASSES}, or {DESCENT_PASSES} with --descend.",
        least=1,
        most=100,
    )

    def refuse(self) -> None:
        """For when there are alignments."""
        if self != PassOptions():
            raise KaldiMllrError(
                "--passes, --descend and --cv-folds decode the speech again, without transcripts.\n"
                "With alignments, use --iterations."
            )


@dataclass(frozen=True, eq=False)
class Recognition:
    """One speaker's ``hypotheses`` after the last pass, those before the first, and the former's
    ``adaptation``, from all the speech."""

    hypotheses: list[Hypothesis]
    unadapted: list[Hypothesis]
    adaptation: Adaptation


def _labelled(utterances: Iterable[Utterance], hypotheses: list[Hypothesis]) -> Spool[Utterance]:
    def label(utterance: Utterance, hypothesis: Hypothesis) -> Utterance:
        post = Posteriors.from_alignment(hypothesis.alignment)
        if post.num_frames != len(utterance.features):
            post = Posteriors.unknown(len(utterance.features))
        return replace(utterance, posteriors=post)

    return Spool(map(label, utterances, hypotheses))


class Unsupervised:
    """Adapts to one speaker on the words that the decoder finds.

    In model space it works on top of a feature transform if the method asks for one, or
    ``with_fmllr`` does. That takes any prior in ``exp``.
    """

    def __init__(
        self,
        adapter: SpeakerAdapter,
        decoder: Decoder,
        options: PassOptions,
        exp: ExpDir | None = None,
        with_fmllr: bool = False,
    ) -> None:
        chosen = replace(adapter.options, supervised=False)
        if options.descend and chosen.values.get("tying") == "cv":
            raise KaldiMllrError("--descend ties by level, which --tying=cv does not.\nDrop one.")
        self._decoder, self._options = decoder, options
        self._limit = options.passes or (DESCENT_PASSES if options.descend else PASSES)
        self.fmllr = fmllr_beneath(adapter.model, chosen, exp, with_fmllr)
        if options.cv_folds > 1 and chosen.space == "model":
            chosen = chosen.trusting()
        self._adapter = SpeakerAdapter(adapter.model, adapter.tree, chosen)
        self._passes = PassAdapter(self._adapter, self.fmllr, options)

    def recognise(
        self,
        speech: Iterable[Utterance],
        initial: Adaptation | None = None,
        first: list[Hypothesis] | None = None,
    ) -> Recognition:
        """``initial`` holds the model of the first decode; ``first`` is its result, if at hand."""
        unadapted = SpeakerScores.of(self._adapter.gmms(initial or Adaptation()))
        hypotheses = first = first or self._decoder.decode(unadapted, speech)
        if not any(hypothesis.words for hypothesis in first):
            # Far from the model, all speech can lose to silence before its first word ends.
            hypotheses = self._decoder.decode(unadapted, speech, widening=3)
        if not any(hypothesis.words for hypothesis in hypotheses):
            return Recognition(first, first, self._passes.adapt(Spool()).with_details(passes=0))
        adaptation = initial
        for number in range(1, self._limit + 1):
            adaptation, scores = self._passes.scores(
                _labelled(speech, hypotheses), adaptation, number
            )
            before, hypotheses = hypotheses, self._decoder.decode(scores, speech)
            old, new = ([h.words for h in each] for each in (before, hypotheses))
            change = Change.between(old, new)
            if not (
                change.changed if self._options.descend else change.calls_for(number + 1, True)
            ):
                break
        assert adaptation
        return Recognition(hypotheses, first, adaptation.with_details(passes=number))

    def final(self, speech: Iterable[Utterance], found: Recognition, both: bool) -> Adaptation:
        """From the last hypotheses: in ``both`` spaces, or else in the options' space alone."""
        if not (number := found.adaptation.details["passes"]):
            labelled: Spool[Utterance] = Spool()
        else:
            labelled = _labelled(speech, found.hypotheses)
        passes = self._passes if both else PassAdapter(self._adapter, None, self._options)
        return passes.adapt(labelled, found.adaptation, number).with_details(passes=number)

    def __call__(
        self, speech: Iterable[Utterance], initial: Adaptation | None = None
    ) -> Adaptation:
        return self.final(speech, self.recognise(speech, initial), both=False)
