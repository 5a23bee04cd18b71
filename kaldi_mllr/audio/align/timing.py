"""From an alignment to words and phones with their times."""

from collections.abc import Mapping, Sequence

from ...base.arrays import Array
from ...gmm.front_end import FrontEnd
from ...kaldi.phones import without_position
from ..results.transcript import Interval, Transcript


class Timing:
    """``phones`` is the model's table of them; one that it lacks goes by its number."""

    def __init__(self, front_end: FrontEnd, phones: Mapping[str, int]) -> None:
        self._front_end = front_end
        self._names = {n: without_position(name) for name, n in phones.items()}

    def name_of(self, phone: int) -> str:
        return self._names.get(phone, str(phone))

    def transcript(
        self,
        phones: Sequence[int],
        bounds: Array,
        word_of: Sequence[int],
        words: Sequence[str],
        seconds: float,
    ) -> Transcript:
        """``bounds`` (phones + 1,) are in frames. ``word_of`` indexes ``words``, or is negative.

        ``seconds`` is the recording's length, or 0 if only its features are known.
        """
        duration = seconds or self._front_end.duration(int(bounds[-1]))
        times = [0.0, *self._front_end.times(bounds[1:-1]).clip(max=duration).tolist(), duration]
        named = map(self.name_of, phones)
        starts, ends = dict[int, float](), dict[int, float]()
        for word, start, end in zip(word_of, times, times[1:], strict=False):
            starts.setdefault(word, start)
            ends[word] = end
        spoken = [Interval(words[n], starts[n], ends[n]) for n in starts if n >= 0]
        return Transcript(spoken, list(map(Interval, named, times, times[1:])), duration)
