"""Where each turn of a transcript lies in its recording, by aligning all of their words."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ...adapt.runner import map_speakers
from ...base.arrays import Array, bounds_of
from ...kaldi.folders.corpus import grouped
from ...kaldi.folders.exp_dir import ExpDir
from ...kaldi.speaker import Speaker
from ...kaldi.wav_scp import Clip
from ..corpus.corpus import AudioCorpus
from ..corpus.reader import AudioReader
from ..lexicon.vocabulary import Word
from .passes import AlignmentPasses

# A turn takes this much of a pause beside it, and this much more for a word that was not found.
_PAUSE_SECONDS, _WORD_SECONDS = 0.5, 0.4


class _Windows(AudioCorpus):
    """Each recording is one speaker, since it is not yet known who speaks when."""

    def __init__(self, corpus: AudioCorpus, clips: dict[str, Clip]) -> None:
        self._windows = clips
        super().__init__(corpus.path)

    def _read(self) -> dict[str, list[str]]:
        self.clips = self._windows
        return grouped({key: clip.recording for key, clip in self._windows.items()})


def _spans(positions: Array, times: Array, bounds: Array) -> Iterator[tuple[float, float] | None]:
    """Of the turns between these ``bounds`` of words. ``times`` are the edges of the frames."""
    frames = np.flatnonzero(positions >= 0)
    said, starts, ends = positions[frames], times[frames], times[frames + 1]
    for first, stop in pairwise(bounds):
        low, high = said.searchsorted([first, stop]).tolist()
        if low == high:
            yield None
            continue
        before = (starts[low] - ends[low - 1]) / 2 if low else np.inf
        after = (starts[high] - ends[high - 1]) / 2 if high < len(said) else np.inf
        lost = _WORD_SECONDS * np.array([said[low] - first, stop - 1 - said[high - 1]])
        early, late = lost + np.minimum([before, after], _PAUSE_SECONDS)
        yield max(float(starts[low] - early), 0.0), float(ends[high - 1] + late)


def place_turns(corpus: AudioCorpus, exp: ExpDir, passes: AlignmentPasses, cores: int) -> None:
    """A turn that is not found keeps its cues' times, or else lies between its neighbours."""
    if not (corpus.folder and corpus.clips and (windows := corpus.folder.windows)):
        return
    clips, read = corpus.clips, passes.aligner.vocabulary.read

    def find(speaker: Speaker, workers: int) -> dict[str, Clip]:
        turns = {u.key: [read(text) for _, text in windows[u.key][1]] for u in speaker.utterances}
        words: dict[str, list[Word]] = {k: [w for t in own for w in t] for k, own in turns.items()}
        found = {}
        for aligned in passes.run(speaker.utterances, words, passes.num_passes, workers)[1].aligned:
            clip, texts = windows[name := aligned.utterance.key]
            times = clip.start + exp.framing.times(np.arange(len(aligned.positions) + 1))
            bounds = bounds_of(np.array([*map(len, turns[name])]))
            spans, reached = [*_spans(aligned.positions, times, bounds)], clip.start
            for at, (key, _) in enumerate(texts):
                following = next(filter(None, map(spans.__getitem__, range(at, len(spans)))), None)
                if not (span := spans[at]) and key and clips[key].end is None:
                    limit = following[0] if following else times[-1]
                    span = max(min(reached, limit) - _PAUSE_SECONDS, 0.0), limit + _PAUSE_SECONDS
                if span and key:
                    start, reached = round(span[0], 2), round(min(span[1], times[-1] + 0.02), 2)
                    found[key] = replace(clips[key], start=start, end=reached)
        return found

    sought = _Windows(corpus, {name: clip for name, (clip, _) in windows.items()})
    with AudioReader(exp, sought) as source:
        for found in map_speakers(find, source, cores):
            clips |= found
