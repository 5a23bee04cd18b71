"""Words and their times from one speaker's speech, adapting without transcripts."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from ..acoustic.front_end import FrontEnd
from ..base.option import option
from ..io.exp_dir import ExpDir
from ..io.files import FileName, plain
from ..io.text import read_symbols
from ..methods.options import Options
from ..search.decoder import Decoder, DecoderOptions
from ..search.timing import Timing, phones_of
from ..search.word_boundaries import WordBoundaries
from .passes import PassOptions, Unsupervised
from .task import SpeakerResult, Speech, Transcriber


@dataclass(frozen=True, kw_only=True)
class SearchOptions(DecoderOptions):
    """There are no lattices to try other LM weights on, so the scale is where recipes do best."""

    acoustic_scale: float = option(
        1 / 13, "One over the language model's weight.", least=1e-4, most=100
    )
    beam: float = option(12.0, "A wider beam is slower and misses fewer words.", least=1, most=1000)
    max_active: int = option(
        4000, "The most states that the search keeps.", least=21, most=2**31 - 1
    )


class SpeakerRecogniser(Transcriber):
    """Decodes each utterance with a model adapted on the speaker's other speech."""

    def __init__(
        self,
        exp: ExpDir,
        front_end: FrontEnd,
        graph: FileName,
        options: Options,
        passes: PassOptions,
        search: SearchOptions,
        regtree: str | None = None,
    ) -> None:
        super().__init__(exp, front_end, options, regtree)
        self.decoder = Decoder(graph, exp, search)
        if (names := Path(graph, "phones.txt")).exists() and not exp.phones:
            exp.phones = read_symbols(plain(names))
        self._passes = Unsupervised(self.adapter, self.decoder, passes, exp, bool(self.start))
        silence = self.adapter.context.silence_phones
        self._boundaries = WordBoundaries(Path(graph), exp, self.decoder.symbols, silence)
        self._timing = Timing(front_end, exp.phones)

    def __call__(self, speech: Speech) -> SpeakerResult:
        self.decoder.workers, transitions = self.workers, self.exp.model.transitions
        found = self._passes.recognise(speech.utterances, self.start)
        result = SpeakerResult(self._passes.final(speech.utterances, found, both=True))
        for utterance, best, first in zip(
            speech.utterances, found.hypotheses, found.unadapted, strict=True
        ):
            key = utterance.key
            if len(best.alignment) != len(utterance.features):
                result.failed[key] = "the search found no path; try a wider --beam"
                continue
            phones, bounds = (
                phones_of(transitions, best.alignment),
                transitions.phone_bounds(best.alignment),
            )
            result.transcripts[key] = self._timing.transcript(
                phones,
                bounds,
                self._boundaries(phones, best.words),
                best.words,
                speech.seconds.get(key, 0),
            )
            result.unadapted[key] = first.words
        return result
