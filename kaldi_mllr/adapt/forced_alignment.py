"""The times of one speaker's transcripts: align, adapt, and align again."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

from ..acoustic.boundaries import posterior_bounds
from ..acoustic.fit import misfit
from ..acoustic.front_end import FrontEnd
from ..acoustic.lexicon import phone_graph
from ..acoustic.likelihood import PdfScorer
from ..acoustic.posteriors import Posteriors
from ..acoustic.training_graph import TrainingGraph
from ..base import limits
from ..base.arrays import Array
from ..base.console import progress
from ..base.option import OptionGroup, option
from ..base.parallel import ordered_map
from ..base.spool import Spool
from ..data.folder_checks import check_phone_names, graph_compiler
from ..data.vocabulary import Vocabulary
from ..io.exp_dir import ExpDir
from ..io.files import FileName, plain
from ..io.lexicon import read_lang, read_text_lexicon
from ..io.text import read_symbols
from ..methods.options import Options
from ..speaker.adaptation import Adaptation
from ..speaker.transcript import Transcript
from ..speaker.utterance import Utterance
from .folder_defaults import folder_prior
from .one_pass import FoldOptions, PassAdapter, fmllr_adapter, fmllr_options
from .timing import Timing, phones_of
from .transcriber import SpeakerResult, Speech, Transcriber

T = TypeVar("T")
_RETRY_FACTOR = 10


@dataclass(frozen=True, kw_only=True)
class AlignOptions(OptionGroup):
    """How to align."""

    passes: int = option(
        1,
        "Times to adapt and align again. With 0 it aligns once, as gmm-align-compiled does.",
        most=100,
    )
    beam: float = option(
        100.0, "For long recordings. One that finds no path is tried with ten times this.", least=1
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
        options: Options,
        aligning: AlignOptions,
        regtree: str | None = None,
    ) -> None:
        super().__init__(exp, front_end, options, regtree)
        self._compiler = graph_compiler(exp)
        if Path(lexicon).is_dir():
            check_phone_names(names := Path(lexicon, "phones.txt"), exp)
            self._dictionary = read_lang(lexicon)
            exp.phones = exp.phones or read_symbols(plain(names))
        else:
            self._dictionary = read_text_lexicon(plain(lexicon), exp)
        self.vocabulary = Vocabulary(self._dictionary.words)
        self._timing, self._beam = Timing(front_end, exp.phones), aligning.beam
        self._count = 0 if options.iterations == "0" else aligning.passes
        self._by_posterior = (
            aligning.boundaries or ("posterior" if self._count else "")
        ) == "posterior"
        chosen, fmllr = self.adapter.options, None
        if chosen.space == "model" and (self.start or chosen.entry.features_first):
            prior = folder_prior(exp, exp.model.gmms, chosen, "feature")
            fmllr = fmllr_adapter(exp.model, fmllr_options(chosen, prior=prior))
        self._passes = PassAdapter(self.adapter, fmllr, FoldOptions())
        self._scorer = PdfScorer(exp.model.gmms)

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
        for beam in (self._beam, _RETRY_FACTOR * self._beam):
            if (arcs := search(gmms, features, beam)) is not None:
                post = Posteriors.from_alignment(graph.graph.ids[arcs])
                return _Aligned(replace(utterance, posteriors=post), graph, arcs)
        return None

    def _align_unadapted(self, utterance: Utterance, words: list[str]) -> _Aligned | str:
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
            if aligned := self._align(utterance, graph, self.start or Adaptation()):
                return aligned
        seconds = frames * self.front_end.shift
        return f"its transcript does not fit: {len(words)} words in {seconds:.1f} s"

    def _first_pass(
        self, speech: Speech, words: dict[str, list[str]], failed: dict[str, str]
    ) -> Iterator[_Aligned]:
        def work(number: int) -> tuple[str, _Aligned | str]:
            (utterance,) = speech.utterances.select([number])
            return utterance.key, self._align_unadapted(utterance, words[utterance.key])

        for key, found in self._each(work, len(speech.utterances), "aligning"):
            if isinstance(found, str):
                failed[key] = found
            else:
                yield found

    def _next_pass(self, aligned: Spool[_Aligned], adaptation: Adaptation) -> Spool[_Aligned]:
        def work(number: int) -> _Aligned:
            (old,) = aligned.select([number])
            return self._align(old.utterance, old.graph, adaptation) or old

        return Spool(self._each(work, len(aligned), "aligning again"))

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
        failed: dict[str, str] = {}
        aligned, adaptation = Spool(self._first_pass(speech, words, failed)), self.start
        for number in range(1, self._count + 1):
            adaptation = self._passes.adapt(
                Spool(each.utterance for each in aligned), adaptation, number
            )
            if adaptation.details["adapted"]:
                aligned = self._next_pass(aligned, adaptation)
        if adaptation is None or not self._count:
            adaptation = self._passes.adapt(Spool()).with_details(chosen=False)
        result = SpeakerResult(adaptation, failed=failed)
        used = adaptation if adaptation.details["adapted"] else self.start or Adaptation()

        def finish(number: int) -> tuple[str, Transcript, Array, float]:
            (each,) = aligned.select([number])
            key, alignment = each.utterance.key, each.utterance.posteriors.ids
            # Not under the adapted GMMs, which have learnt a wrong transcript too.
            pdfs = self.exp.model.transitions.pdf_of[alignment]
            lack = misfit(self._scorer, used.features(each.utterance.features), pdfs)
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
