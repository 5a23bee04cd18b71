"""One speaker's data: silence weights, and speech too long for memory."""

import numpy as np
import pytest
from support import draw, speech_of
from toy import ALIGNMENT, CONTEXT, GMMS, adapt, means_of

from kaldi_mllr.base import spool


def test_silence_is_weighted():
    silent = np.isin(ALIGNMENT, [2, 4]).sum()
    found = adapt(method="full", silence_phones="1:2", silence_weight=0.25).details["frames"]
    assert found == pytest.approx(1500 - 0.75 * silent)


@pytest.mark.parametrize("method", ["mdl-average", "auto"])
def test_a_speaker_too_long_for_memory_gives_the_same(method, monkeypatch):
    data = [draw(GMMS, 300, seed) for seed in range(4)]
    expected = means_of(adapt(*data, method=method, iterations=2))
    monkeypatch.setattr(spool, "MEMORY_BYTES", 7000)
    assert not speech_of(CONTEXT, *data).utterances.in_memory
    np.testing.assert_array_equal(means_of(adapt(*data, method=method, iterations=2)), expected)
