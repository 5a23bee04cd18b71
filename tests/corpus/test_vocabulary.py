"""Transcripts as people type them."""

import pytest

from kaldi_mllr.corpus.vocabulary import Vocabulary

WORDS = Vocabulary(
    [
        "DON'T",
        "DO",
        "IT",
        "MR.",
        "'EM",
        "DOG",
        "'S",
        "WELL",
        "KNOWN",
        "X-RAY",
        "CAFÉ",
        "<UNK>",
        "[NOISE]",
        "b{T",
        "b{t",
    ]
)


@pytest.mark.parametrize(
    "typed, expected",
    [
        ("“Don’t,” — do it!", "DON'T DO IT"),
        ("'Do it,' Mr. Dog.", "DO IT MR. DOG"),
        ("do 'em... well-known x-ray", "DO 'EM WELL KNOWN X-RAY"),
        ("dog's cafe\u0301", "DOG 'S CAFÉ"),
        ("<unk> [noise], [dog]", "<UNK> [NOISE] [dog]"),
        ("do [dog well] it", "DO [dog_well] IT"),
        ("do,it (Zebra) 3.5 &", "DO IT Zebra 3.5 &"),
        ("b{t b{T", "b{t b{T"),
        (" ... ", ""),
    ],
)
def test_words_are_found_whatever_their_case_and_punctuation(typed, expected):
    assert WORDS.words(typed) == expected.split()
