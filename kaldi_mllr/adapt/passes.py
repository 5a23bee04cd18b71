"""Adapting without transcripts: decode, adapt, decode again (Gales, section 5.2)."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from ..acoustic.posteriors import Posteriors
from ..base.arrays import Array
from ..base.option import OptionGroup, option
from ..base.spool import Spool
from ..errors import KaldiMllrError
from ..methods.options import Options
from ..speaker.adaptation import Adaptation
from ..speaker.utterance import Utterance
from .decoder import Decoder, Hypothesis
from .estimator import SpeakerAdapter


@dataclass(frozen=True, kw_only=True)
class PassOptions(OptionGroup):
    """How often to decode and adapt."""

    passes: int | None = option(
        None,
        "Without transcripts: the most times to decode and adapt; it stops once the words stay "
        "the same. By default 2, or 8 with --descend.",
        least=1,
        most=100,
    )
    descend: bool = option(False, "Without transcripts: go one level down the tree in each pass.")

    def refuse(self) -> None:
        """For when there are alignments."""
        if self != PassOptions():
            raise KaldiMllrError(
                "--passes and --descend decode the speech again, without transcripts.\n"
                "With alignments, use --iterations."
            )


def descent(options: Options, passes: int) -> list[dict[str, Any]]:
    """The tying of each pass under ``--descend``."""
    if options.values.get("tying", "cv") == "cv" or options.space == "feature":
        raise KaldiMllrError(
            "--descend ties by level, which auto, feature space and --tying=cv do not.\n"
            "Name a method, such as --method=structured, and use model space."
        )
    # Level 1 only sets silence apart, which would leave the words the same and end it.
    return [{"tying": "fixed", "level": depth} for depth in (0, *range(2, passes + 1))]


class Unsupervised:
    """Adapts to one speaker on the words that the decoder finds."""

    def __init__(self, adapter: SpeakerAdapter, decoder: Decoder, options: PassOptions) -> None:
        self._decoder = decoder
        passes = options.passes or (8 if options.descend else 2)
        chosen = replace(adapter.options, supervised=False)
        if options.descend:
            levels = [chosen.updated(**tying) for tying in descent(chosen, passes)]
            self._adapters = [SpeakerAdapter(adapter.model, adapter.tree, each) for each in levels]
        else:
            self._adapters = [SpeakerAdapter(adapter.model, adapter.tree, chosen)] * passes

    def decode(self, features: list[Array], adaptation: Adaptation | None) -> list[Hypothesis]:
        adaptation = adaptation or Adaptation()
        gmms = self._adapters[0].gmms(adaptation)
        return list(self._decoder.decode(gmms, [adaptation.features(f) for f in features]))

    def __call__(
        self,
        speech: Iterable[Utterance],
        initial: Adaptation | None = None,
        first: list[Hypothesis] | None = None,
    ) -> Adaptation:
        """``first`` saves the first decode if its result is at hand."""
        features = [utterance.features for utterance in speech]
        adaptation, words = initial, None
        for done, adapter in enumerate(self._adapters):
            hypotheses = first if first and not done else self.decode(features, adaptation)
            previous, words = words, [hypothesis.words for hypothesis in hypotheses]
            if words == previous:
                break
            utterances = Spool(
                Utterance(matrix, Posteriors.from_alignment(hypothesis.alignment))
                for matrix, hypothesis in zip(features, hypotheses, strict=True)
                if len(hypothesis.alignment) == len(matrix)
            )
            adaptation = adapter.adapt(utterances, adaptation).with_details(passes=done + 1)
        assert adaptation
        return adaptation
