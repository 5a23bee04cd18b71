"""Narrowing a corridor by probes, against a path that is known."""

import numpy as np

from kaldi_mllr.audio.align.corridor import narrowed_to_ends, probed

FRAMES, WORDS = 60_000, 5000
# A word every 30 frames, with 3,000 words never read, after 20,000 frames of other speech.
TRUTH = np.maximum(np.arange(FRAMES) - 20_000, 0) // 30 + 3000 * (np.arange(FRAMES) >= 20_000)
OPEN = np.tile([0, WORDS], (FRAMES, 1))


def holds_truth(corridor):
    is_monotone = (np.diff(corridor, axis=0) >= 0).all()
    return is_monotone and ((corridor[:, 0] <= TRUTH) & (corridor[:, 1] >= TRUTH))[20_000:].all()


def test_probes_leave_a_small_search_around_the_true_path():
    asked = []

    def probe(frames, corridor):
        asked.append(frames)
        if frames.start < 20_000:
            return corridor
        return TRUTH[frames, None] + np.array([-2, 2])

    narrow = probed(OPEN, probe)
    assert holds_truth(narrow) and np.diff(narrow)[22_000:-2000].max() <= 110 and len(asked) < 60
    assert np.diff(narrow).sum() > 50_000_000
    smaller = narrowed_to_ends(narrow, 10_000_000)
    assert np.diff(smaller).sum() < 10_000_000 and holds_truth(smaller)


def test_speech_that_is_nowhere_in_the_text_is_given_up_on():
    asked = []
    assert (probed(OPEN, lambda frames, corridor: asked.append(frames) or corridor) == OPEN).all()
    assert len(asked) == 3
