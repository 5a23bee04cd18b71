"""What a run would read, and what is wrong with it. Nothing is searched."""

from collections import Counter
from dataclasses import dataclass, field

from ...base.log import progress
from ...base.pool import ordered_map
from ...errors import KaldiMllrError, Unusable, counted
from ...kaldi.checks import is_mostly_lost
from ...kaldi.files import FileName
from ...kaldi.folders.checks import refuse_unknown
from ...kaldi.folders.exp_dir import ExpDir
from ..align.aligner import check_transcript
from ..lexicon.dictionary import open_dictionary
from ..lexicon.files import check_phones
from ..lexicon.vocabulary import Vocabulary, without_notes
from ..recognise.adapt import is_graph
from ..recognise.decoder import Decoder, DecoderOptions
from .corpus import AudioCorpus
from .reader import AudioFeatures


@dataclass
class Validation:
    """What ``validate`` found.

    Attributes
    ----------
    summary : list of str
        Sentences on the speech, and on where its transcripts came from.
    recordings, seconds : int, float
        The number of recordings, and the length of the speech that would be used.
    speakers : dict
        Each speaker's number of utterances.
    unknown_words : dict
        Each word that the lexicon lacks, with its count and a place where it stands.
    unknown_phones : dict
        Each phone of the lexicon that the model lacks, with a word that has it.
    unused, skipped : dict
        Each file or tier that is not used, and each utterance that would be skipped, with why.
    errors : list of str
        Why the run would fail. It is empty if the run would go ahead.

    Examples
    --------
    >>> km.validate("exp/tri1", "recordings", "lexicon.txt")
    <Validation: 8 recordings, 2 speakers, 0 errors, 0 skipped>
    """

    summary: list[str] = field(default_factory=list)
    recordings: int = 0
    seconds: float = 0.0
    speakers: dict[str, int] = field(default_factory=dict)
    unknown_words: dict[str, tuple[int, str]] = field(default_factory=dict)
    unknown_phones: dict[str, str] = field(default_factory=dict)
    unused: dict[str, str] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    errors: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        sizes = (self.recordings, "recording"), (len(self.speakers), "speaker")
        said = ", ".join(counted(*size) for size in (*sizes, (len(self.errors), "error")))
        return f"<Validation: {said}, {len(self.skipped)} skipped>"


def _vocabulary(exp: ExpDir, lexicon: FileName, report: Validation) -> Vocabulary:
    dictionary, _ = open_dictionary(lexicon, exp)
    report.unknown_phones = {phone: words[0] for phone, words in dictionary.unknown_phones.items()}
    try:
        check_phones(dictionary, lexicon, exp)
    except KaldiMllrError as error:
        report.errors.append(str(error))
        # Once the phones are mended, their words will be known.
        lost = (word for words in dictionary.unknown_phones.values() for word in words)
        return Vocabulary([*dictionary.words, *lost], exp.audio.encoding)
    return Vocabulary(dictionary.words, exp.audio.encoding)


def _frames(exp: ExpDir, corpus: AudioCorpus, cores: int, report: Validation) -> dict[str, int]:
    """Those of each utterance that can be read."""
    keys, frames = list(corpus.utt2spk), {}
    with AudioFeatures(corpus, exp) as source:

        def measure(key: str) -> tuple[int, str]:
            raw = source.raw(key)
            return (0, raw.flaw) if raw.features is None or raw.flaw else (len(raw.features), "")

        measured = ordered_map(measure, keys, cores if corpus.clips else 1)
        for key, (count, why) in zip(
            keys, progress(measured, len(keys), "utterances"), strict=True
        ):
            if why:
                report.skipped[key] = why
            else:
                frames[key] = count
    return frames


def _check_transcripts(
    exp: ExpDir,
    corpus: AudioCorpus,
    vocabulary: Vocabulary,
    frames: dict[str, int],
    report: Validation,
) -> Counter[str]:
    """Returns the count of each word."""
    counts, places = Counter[str](), dict[str, str]()
    for key in corpus.utt2spk:
        try:
            words = vocabulary.words(corpus.transcript(key))
            counts.update(words)
            for word in words:
                if word not in vocabulary and word not in places:
                    places[word] = corpus.transcript_place(key)
            if key in frames:
                check_transcript(words, vocabulary, frames[key], exp.framing.shift)
        except Unusable as why:
            report.skipped.setdefault(key, str(why))
    report.unknown_words = {w: (n, places[w]) for w, n in counts.most_common() if w in places}
    return counts


def validate(exp: ExpDir, data: FileName, lexicon: FileName | None, cores: int) -> Validation:
    """As for ``align`` with a ``lexicon``. With a graph's folder or none, as for ``decode``."""
    if lexicon and is_graph(str(lexicon)):
        Decoder(lexicon, exp, DecoderOptions())
        lexicon = None
    corpus = AudioCorpus(data, exp.audio, with_texts=bool(lexicon))
    report = Validation(skipped=dict(corpus.left_out))
    vocabulary = _vocabulary(exp, lexicon, report) if lexicon else None
    frames = _frames(exp, corpus, cores, report)
    if vocabulary is not None:
        counts = _check_transcripts(exp, corpus, vocabulary, frames, report)
        try:
            refuse_unknown(without_notes(counts), vocabulary, corpus.path, str(lexicon))
        except KaldiMllrError as error:
            report.errors.append(str(error))
    used = [count for key, count in frames.items() if key not in report.skipped]
    report.seconds = sum(map(exp.framing.duration, used))
    report.summary = [*filter(None, corpus.summary(report.seconds))]
    report.recordings = len({corpus.place_of(key).recording for key in corpus.utt2spk})
    report.speakers = {name: len(keys) for name, keys in corpus.spk2utt.items()}
    if corpus.folder:
        report.unused = {name: why for why, names in corpus.folder.unused.items() for name in names}
    if not used or is_mostly_lost(len(report.skipped), len(used)):
        report.errors.append(
            f"{len(report.skipped)} of {len(report.skipped) + len(used)} utterances of {data} "
            "would be skipped.\nMend them, or leave them out."
        )
    return report
