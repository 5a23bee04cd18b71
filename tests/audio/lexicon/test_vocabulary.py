"""Transcripts as people type them."""

import pytest

from kaldi_mllr.audio.lexicon.vocabulary import Vocabulary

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
        ("do,it «Zebra» 3.5 &", "DO IT Zebra 3.5 &"),
        ("<s> (dog), ((do it)) (noise) [unk] </s>", "DOG ((do_it)) [NOISE] <UNK>"),
        ("(do it, do it) dog(s)", "DO IT DO IT DOG s"),
        ("x-ray's x-ray-dog zebra's", "X-RAY 'S X-RAY DOG zebra's"),
        ("b{t b{T", "b{t b{T"),
        (" ... ", ""),
    ],
)
def test_words_are_found_whatever_their_case_and_punctuation(typed, expected):
    assert WORDS.words(typed) == expected.split()


@pytest.mark.parametrize(
    "lexicon, typed, expected",
    [
        ("busse buße", "Buße Busse BUSSE", "buße busse busse"),
        ("busse", "Buße", "Buße"),
        ("STRASSE", "Straße", "STRASSE"),
        ("straße", "STRASSE", "straße"),
        ("US us Polish polish", "Us US POLISH", "us US polish"),
        ("sıra sira istanbul", "SIRA İstanbul", "sıra istanbul"),
        (" ".join([*map(str, range(99)), "in iki ışık"]), "In İki Işık", "in iki ışık"),
        ("su su: 'ol ol ,", "su:, (su: ‘ol, 'ol'. su,", "su: su: 'ol 'ol su"),
        ("qu' qu aujourd'hui hui", "Qu’aujourd’hui!", "qu' aujourd'hui"),
        ("ice ice_cream new york new_york", "Ice cream, new york", "ice_cream new york"),
        ("五 六", "五（笑）六", "五 （笑） 六"),
        ("οδός", "ΟΔΌΣ Οδός", "οδός οδός"),
        ("五 六 七", "五，六、七。", "五 六 七"),
        ("نعم لا", "نعم،لا؟", "نعم لا"),
        ("एक दो", "एक।दो", "एक दो"),
        (
            "fine wide",
            "\ufb01ne \uff57ide fi\u00adne wide\u200bfine\u00a0wide",
            "fine wide fine wide fine wide",
        ),
        ("a\u00a0b a", "a\u00a0b", "a\u00a0b"),
        (
            "door long",
            "door[door slams, long] {long door} [a-b 00:01]",
            "door [door_slams,_long] {long_door} [a-b_00:01]",
        ),
        ("{b b}", "{b b} x", "{b b} x"),
        ("caf\udce9", "caf\udce9, Café", "caf\udce9 Café"),
        ("a \ufeffa", "\ufeffa a", "\ufeffa a"),
    ],
)
def test_every_script_and_no_guess_that_picks_another_word(lexicon, typed, expected):
    assert Vocabulary(lexicon.split(" ")).words(typed) == expected.split(" ")
