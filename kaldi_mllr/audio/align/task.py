"""The times of one speaker's transcripts, and how well each fits."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...adapt.fit.choice import MAX_TRANSFORMS, split_off_outliers
from ...adapt.fit.verifier import Verdict, mean_ratio
from ...adapt.model import OpenedModel, Tree
from ...adapt.task import Fit, SpeakerResult, Task
from ...base.arrays import Array
from ...base.options import OptionGroup, option
from ...estimators.adaptation import Adaptation
from ...estimators.method import SPACES
from ...estimators.options import Options
from ...estimators.utterance import Labels
from ...kaldi.files import FileName
from ...kaldi.folders.exp_dir import ExpDir
from ...kaldi.speaker import Speaker
from ..corpus.corpus import AudioCorpus
from ..lexicon.vocabulary import Word, settled
from ..results.transcript import Transcript
from .aligner import TranscriptMismatch
from .imperfect import GapAligner
from .passes import MAX_PASSES, AlignmentPasses, Pass, map_utterances
from .refinement import Refiner
from .turns import place_turns


@dataclass(frozen=True, kw_only=True)
class AligningEstimation(Options):
    """The estimation options, with another default."""

    space: str | None = option(  # type: ignore[assignment]
        None,
        "With model, the GMMs are adapted too. That takes longer, and helps for another language. "
        "The default is feature; with --phone-map, held-out speech decides for each speaker.",
        SPACES,
    )

    def __post_init__(self) -> None:
        self.plain("feature")

    def plain(self, usual_space: str) -> Options:
        return Options.of(self.given | {"space": self.space or usual_space})


@dataclass(frozen=True, kw_only=True)
class AlignOptions(OptionGroup):
    """How to align."""

    passes: int | None = option(
        None,
        f"Times to adapt and align again. By default once, and up to {MAX_PASSES} times for a "
        "speaker whose alignment changes much. With 0 it aligns once, as gmm-align-compiled does.",
        maximum=100,
    )
    beam: float = option(
        25.0,
        "If aligning fails, it is tried again with ten times the beam; for a recording of over a "
        "minute, with four and then forty times.",
        minimum=1,
    )
    boundaries: str | None = option(
        None,
        "With frames, a boundary lies between two frames. posterior moves it to the mean of its "
        "likely positions. refined then places it again from the audio, which is the most exact. "
        "The default is refined for audio, posterior for stored features, and frames with "
        "--passes=0.",
        ("refined", "posterior", "frames"),
    )


class Aligning:
    """``lexicon`` is a lang folder or a text file. See ``AlignmentPasses`` for ``is_draft``."""

    def __init__(
        self,
        exp: ExpDir,
        lexicon: FileName,
        estimation: AligningEstimation,
        aligning: AlignOptions,
        tree: Tree = None,
        is_draft: bool = False,
        has_audio: bool = True,
    ) -> None:
        tries_model = estimation.space is None and bool(exp.audio.phone_map)
        options = estimation.plain("model" if tries_model else "feature")
        self.model = model = OpenedModel(exp, options, tree, in_passes=True)
        count = 0 if estimation.iterations == "0" else aligning.passes
        self.aligner = GapAligner(exp, lexicon, aligning.beam, judges=count != 0)
        usual = "frames" if count == 0 else "refined" if has_audio else "posterior"
        self._by_posterior = (boundaries := aligning.boundaries or usual) != "frames"
        self.refiner = Refiner() if boundaries == "refined" else None
        # Which phones were said, and roughly when, needs no large model. Posterior boundaries are
        # then placed with the model's own scores.
        searches_stand_in = count != 0 and (self._by_posterior or is_draft)
        self._passes = AlignmentPasses(
            model, self.aligner, count, is_draft, searches_stand_in, tries_model
        )

    def prepare(self, corpus: AudioCorpus, cores: int) -> None:
        """Before a run over it: checks its words, and finds any turns that have no exact times."""
        self.aligner.check_vocabulary(corpus)
        assert self.model.exp
        place_turns(corpus, self.model.exp, self._passes.for_seeking(), cores)

    def task(self) -> Task:
        return Task(self.model, self._align, self._label)

    def _label(self, speaker: Speaker, adapted: bool) -> list[Labels]:
        words = {key: self.aligner.vocabulary.read(text) for key, text in speaker.texts.items()}
        if adapted:
            last = self._passes.upheld(
                self._passes.run(speaker.utterances, words, 1, 1)[1], (), words
            )
        else:
            last = self._passes.unadapted(speaker.utterances, words)
        ids = {aligned.utterance.key: aligned.utterance.posteriors.ids for aligned in last.aligned}
        return [Labels([], ids.get(u.key, np.zeros(0, int))) for u in speaker.utterances]

    def _align(self, speaker: Speaker, workers: int) -> SpeakerResult:
        vocabulary, keys = (
            self.aligner.vocabulary,
            [utterance.key for utterance in speaker.utterances],
        )
        words = {key: vocabulary.read(text) for key, text in speaker.texts.items()}
        count, result, overruled = self._passes.num_passes, None, set[str]()

        def attempt(left: list[int], before: int) -> tuple[tuple[Adaptation, Pass], list[int]]:
            nonlocal count
            speech, known = speaker.utterances.select(left), None if before else speaker
            adaptation, last = self._passes.run(speech, words, count, workers, known)
            last = self._passes.upheld(last, overruled, words)
            overruled.update(last.failed)
            again = self._passes.outlier_keys(last) if count and adaptation.is_adapted else set()
            if len(again) >= len(left) or before + 1 >= MAX_TRANSFORMS:
                # What no transform suits is aligned unadapted, and what none makes fit is wrong.
                count, again = 0, again - last.failed.keys()
            return (adaptation, last), [number for number in left if keys[number] in again]

        for kept, (adaptation, last) in split_off_outliers(len(keys), attempt):
            result, done = result or SpeakerResult.of(speaker, adaptation), {keys[n] for n in kept}
            chosen = (n for n, aligned in enumerate(last.aligned) if aligned.utterance.key in done)
            last = replace(last, aligned=last.aligned.select(chosen))
            for key, ids, transcript, fit in self._timed(last, words, speaker, workers):
                result.alignments[key], result.fits[key] = ids, fit
                result.transcripts[key] = transcript
            for key in done & last.failed.keys():
                result.failed[key] = str(last.failed[key])
                if isinstance(last.failed[key], TranscriptMismatch):
                    result.fits[key] = Fit(Verdict.MISMATCH)
        assert result
        for key, text in words.items():
            rows = result.transcripts[key].rows if key in result.transcripts else None
            said = [r.word for r in rows if r.written] if rows else [w.spelling for w in text]
            result.unknown.update(word for word in said if word not in vocabulary)
        return result

    def _timed(
        self, last: Pass, words: dict[str, list[Word]], speaker: Speaker, workers: int
    ) -> Iterator[tuple[str, Array, Transcript, Fit]]:
        """Each utterance's key, alignment, times and fit."""
        gmms = (self.model.gmms if self._by_posterior else self._passes.search_gmms)(last.used)

        def work(number: int) -> tuple[str, Array, Transcript, Fit]:
            aligned = last.aligned[number]
            key, post = aligned.utterance.key, aligned.utterance.posteriors
            text, said = words[key], {*aligned.positions.tolist()}
            kept = [
                *settled(
                    text,
                    lambda at: (
                        at not in said
                        and any(at + n + 1 in said for n in range(text[at].reading or 0))
                    ),
                )
            ]
            aligned, text = aligned.of_words(kept), [text[at] for at in kept]
            features = last.used.features(aligned.utterance.features)
            seconds = speaker.seconds.get(key, 0)
            # It is no better than the speaker's allows.
            verdict = min(aligned.verdict, max(last.verdict, Verdict.DOUBTFUL))
            timed = self.aligner.transcript(
                aligned, text, seconds, gmms, features, self._by_posterior
            )
            del features
            if self.refiner and (spectrum := speaker.spectrum(key)):
                timed = self.refiner(timed, spectrum, self.aligner.pause)
            is_learnt = verdict is Verdict.FITS or self.model.options.exact_transcripts
            fit = Fit(
                verdict,
                1 - mean_ratio(aligned.ratios),
                is_learnt & (post.weights > 0),
                aligned.sure_words,
            )
            return key, post.ids, timed, fit

        return map_utterances(work, len(last.aligned), workers, "timing")


def for_enrolment(
    exp: ExpDir, lexicon: FileName, tree: Tree = None, exact_transcripts: bool = False
) -> Aligning:
    """It decides what was said just as ``align`` does, and then adapts the model too."""
    estimation = AligningEstimation(space="model", exact_transcripts=exact_transcripts)
    return Aligning(
        exp, lexicon, estimation, AlignOptions(boundaries="frames"), tree, is_draft=True
    )
