"""Refined boundaries, an annotator's corrections, phone maps, and the forms of the outputs."""

import csv
import gzip
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from praatio import textgrid
from support import ctm

from kaldi_mllr.audio.align.annotator import examples, learn_from
from kaldi_mllr.audio.align.corrected import with_correction
from kaldi_mllr.audio.align.refinement import Refiner, spaced
from kaldi_mllr.audio.fine_spectrum import fine_spectrum
from kaldi_mllr.audio.results.transcript import Correction, Interval, Transcript, WordRow
from kaldi_mllr.kaldi.text import read_keyed

ALIGN = ("align", "--num-threads=1", "exp/tri1", "recordings/f2", "lexicon.txt")


def tier(labels, bounds):
    return list(map(Interval, labels, bounds, bounds[1:]))


def starts(transcript):
    return np.array([phone.start for phone in transcript.phones[1:]])


def sounds(seed, rate=16000, count=40):
    """Buzzes and hisses that change at known times; and those times, each up to 25 ms off."""
    rng = np.random.default_rng(seed)
    bounds = np.append(0, rng.uniform(0.09, 0.14, count).cumsum())
    times, labels = np.arange(int(bounds[-1] * rate)) / rate, "as" * (count // 2)
    buzz = sum(np.sin(2 * np.pi * 220 * n * times) / n for n in range(1, 9))
    hiss = np.diff(rng.normal(0, 0.1, len(times) + 1))
    samples = 3000 * np.where(bounds.searchsorted(times, "right") % 2, buzz, hiss)
    rough = bounds + np.pad(rng.uniform(-0.025, 0.025, count - 1), 1)
    ours = Transcript([], tier(labels, rough), bounds[-1])
    return fine_spectrum(samples.astype("f4"), rate), ours, bounds[1:-1]


@pytest.mark.parametrize("rate", [8000, 16000, 44100])
def test_a_boundary_goes_to_where_the_sound_changes(rate):
    spectrum, ours, true = sounds(0, rate, 300)
    assert np.abs(starts(ours) - true).mean() > 0.01
    assert np.abs(starts(Refiner()(ours, spectrum, "SIL")) - true).mean() < 0.004


def test_boundaries_that_are_drawn_to_one_place_stay_apart():
    spectrum, ours, true = sounds(0, count=2)
    crowded = tier("axys", [0, *(true[0] + [-0.02, 0, 0.02]), ours.duration])
    refined = Refiner()(Transcript([], crowded, ours.duration), spectrum, "SIL")
    assert np.diff(starts(refined)).min() == pytest.approx(0.01)


@given(st.lists(st.floats(-0.1, 1.1), max_size=150))
def test_phones_keep_their_order_and_a_least_length(inner):
    found = spaced(np.array([0, *inner, 1]), 0.01)
    assert (found[0], found[-1]) == (0, 1)
    assert np.diff(found).min() > min(0.01, 1 / (len(inner) + 1)) - 1e-9
    assert spaced(found, 0.01) == pytest.approx(found)


def learnt_from(annotate):
    spectrum, ours, true = sounds(1)
    shown = Refiner()(ours, spectrum, "SIL")
    theirs = tier("as" * 20, [0, *annotate(true, starts(shown)), ours.duration])
    return (seen := examples(ours, shown, theirs, spectrum, "SIL")) and learn_from([seen])


def test_an_annotators_habit_for_one_phone_is_learnt():
    habit = np.resize([0.014, 0], 39)
    learnt, (spectrum, ours, true) = learnt_from(lambda true, _: true + habit), sounds(2)
    before, after = (
        np.abs(starts(refiner(ours, spectrum, "SIL")) - true - habit).mean()
        for refiner in (Refiner(), learnt.refiner)
    )
    assert after < 0.6 * before and learnt.after.mean() < 0.6 * learnt.before.mean()


def test_slips_and_boundaries_that_were_left_alone_teach_nothing():
    slips = np.random.default_rng(0).normal(0, 0.015, 39)
    assert not learnt_from(lambda _, shown: shown + slips).refiner.by_phone
    assert not learnt_from(lambda _, shown: shown.round(3))
    # These were placed by weights that had learnt already, and then one was dragged.
    assert len(learnt_from(lambda true, _: true.round(3) + 0.0123 * (true < 0.15)).before) == 9
    one = learnt_from(lambda _, shown: shown + 0.02 * (np.arange(39) == 0))
    assert len(one.before) == 9 and not one.refiner.by_phone


def test_a_correction_of_a_part_leaves_the_rest_and_a_missing_tier_follows():
    words = tier("vwxyz", range(6))
    rows = [WordRow(w, w.upper(), a, b, 0.5) for w, a, b in words]
    ours = Transcript(words, tier("abcdefghij", np.arange(11) / 2), 5, rows=rows, written=words)
    phones = tier("efQ", [2.1, 2.4, 2.8, 3])
    found, _ = with_correction(ours, Correction([], phones), "SIL")
    assert found.phones == [*tier("abcd", [0, 0.5, 1, 1.5, 2.1]), *phones, *found.phones[-4:]]
    assert found.phones[-3:] == ours.phones[-3:] and found.words[2].start == 2.1
    found, positions = with_correction(ours, Correction(tier("xq", [2.1, 2.9, 3]), []), "SIL")
    assert found.text == "v w x q y z" and positions == [0, 1, 2, -1, 3, 4]
    assert found.rows[2] == ("x", "X", 2.1, 2.9, 1) and found.phones[5].end == 2.9


def test_each_tier_is_corrected_where_it_has_labels_and_typed_words_stay_the_lexicons():
    words, phones = tier("vwxyz", range(6)), tier("abcdefghij", np.arange(11) / 2)
    rows = [WordRow(w, w, a, b, 0.5) for w, a, b in words]
    written = [Interval("V-w", 0, 2), *words[2:]]
    ours = Transcript(words, phones, 5, rows=rows, written=written)
    found, _ = with_correction(ours, Correction(written, tier("ab", [0, 0.6, 1])), "SIL")
    assert found.words == words and found.written == written and found.phones[2:] == phones[2:]
    found, _ = with_correction(ours, Correction([*words[:2], *words[3:]], []), "SIL")
    assert found.phones == [*phones[:4], ("SIL", 2, 3), *phones[6:]]


def test_an_edit_that_we_would_write_alike_and_overlapping_segments_survive(cli, work):
    parts = [soundfile.read(f"recordings/f2/f2-{n}.flac")[0] for n in (10, 11)]
    soundfile.write("a.wav", np.concatenate(parts), 22050)
    Path("in").mkdir()
    for name, lines in {
        "wav.scp": "a a.wav",
        "segments": f"u a 0 -1\nv a {len(parts[0]) / 22050} -1",
        "text": "u one seven five one eight zero six\nv one eight zero six",
    }.items():
        Path("in", name).write_text(lines)
    cli(*(words := (*ALIGN[:3], "in", "lexicon.txt", "out")))
    before, path = read_keyed("out/text"), Path("out/textgrids/a.TextGrid")
    start = labelled(path)["phones"][4][1]
    path.write_text(path.read_text().replace(f"= {start} ", f"= {round(start + 0.02, 3)} "))
    edited = labelled(path)
    for _ in range(3):
        cli(*words, "--corrected=out/textgrids")
        assert read_keyed("out/text") == before
        assert all(labelled(path)[name] == edited[name] for name in ("phones", "words", "words 2"))


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def labelled(path):
    grid = textgrid.openTextgrid(str(path), False)
    return {tier.name: [(e.label, e.start, e.end) for e in tier.entries] for tier in grid.tiers}


def test_refining_moves_times_only(cli, work):
    cli(*ALIGN, "fine")
    cli(*ALIGN, "--boundaries=posterior", "rough")
    for name in ("ali.1.gz", "trans.1", "text"):
        assert Path("fine", name).read_bytes() == Path("rough", name).read_bytes()
    fine, rough = (
        np.array([p[1] for p in ctm(f"{n}/phones.ctm")["f2-11"]]) for n in ("fine", "rough")
    )
    assert 0.002 < np.abs(fine - rough).mean() < np.abs(fine - rough).max() < 0.052
    seven = [r for r in rows_of("fine/phones.csv") if r["recording"] == "f2-10"][3:8]
    assert [row["phone"] for row in seven] == ["S", "EH", "V", "AH", "N"]
    assert {(r["speaker"], r["word"], r["word_start"]) for r in seven} == {
        ("f2", "seven", f"{ctm('fine/words.ctm')['f2-10'][1][1]:.3f}")
    }


def test_corrections_made_in_place_are_kept_run_after_run_and_teach_the_rest(cli, work):
    cli(*ALIGN, "out")
    before, theirs = ctm("out/phones.ctm"), {}
    for key in ("f2-10", "f2-11", "f2-12"):
        path, grid = f"out/textgrids/{key}.TextGrid", textgrid.Textgrid()
        tiers = labelled(path)
        for name in ("words", "phones"):
            later = [(round(a + 0.012, 3), round(b + 0.012, 3), x) for x, a, b in tiers[name]]
            later = [each for each in later[: -1 if name == "phones" else None] if each[2] != "SIL"]
            later[0] = (*later[0][:2], "mine") if key == "f2-10" else later[0]
            grid.addTier(textgrid.IntervalTier(name, later, 0, 9))
        grid.save(path, "short_textgrid", True)
        theirs[key] = labelled(path)
    for _ in range(2):
        said = cli(*ALIGN, "--corrected=out/textgrids", "out").err
        assert "corrections of 3 utterances" in said and "were 12.0 ms from" in said
        for key, tiers in theirs.items():
            assert ctm("out/words.ctm")[key] == tiers["words"]
            assert [p for p in ctm("out/phones.ctm")[key] if p[0] != "SIL"] == tiers["phones"]
            assert labelled(f"out/textgrids/{key}.TextGrid")["words"] == tiers["words"]
    assert read_keyed("out/text")["f2-10"] == "mine seven five"
    assert rows_of("out/words.csv")[0]["word"] == rows_of("out/phones.csv")[0]["phone"] == "mine"
    moves = [
        a[1] - b[1] for a, b in zip(ctm("out/phones.ctm")["f2-13"], before["f2-13"], strict=True)
    ]
    assert 0.005 < np.mean(moves) < 0.016
    cli("report", "out", "page")
    assert '["all phones", ' in Path("page").read_text()


def test_corrections_that_are_not_used_are_named(cli, work):
    cli(*ALIGN, "first")
    assert "has been edited" in cli(*ALIGN, "--corrected=first", "out").err
    Path("mine").mkdir()
    shutil.copy("first/textgrids/f2-10.TextGrid", "mine/other.TextGrid")
    cli(*ALIGN, "--corrected=mine", "out", fails="no TextGrid that is named as")
    shutil.move("mine/other.TextGrid", "recordings/f2/f2-10.TextGrid")
    Path("recordings/f2/f2-10.txt").write_text("seven " * 200)
    cli(*ALIGN, "--corrected=recordings", "out")
    assert read_keyed("out/text")["f2-10"] == "one seven five" and not read_keyed("out/failed.txt")
    assert (
        "boundaries in the TextGrids of f2-10 are not used"
        in cli("enrol", *ALIGN[1:], "--transcripts=.TextGrid", "voices").err
    )


def test_a_phone_map_gives_the_users_phones_and_lists_those_it_lacks(cli, work):
    one = (*ALIGN[:3], "recordings/f2/f2-10.flac", "lexicon.txt")
    cli(*one, "plain")
    Path("lexicon.txt").write_text("one w ʌn\nseven S ɛ V ʌn\nfive F AY V\n")
    Path("map").write_text("# To CMUdict\nw W\nʌn\tAH N\nɛ  # as in seven\n")
    assert "\nɛ        # as in seven" in cli(*one, "--phone-map=map", "out", fails="Add these").err
    Path("map").write_text("w W\nʌn AH N\nɛ EH  # as in seven\n")
    cli(*one, "--phone-map=map", "--space=feature", "out")
    mapped, plain = (
        [p for p in ctm(f"{n}/phones.ctm")["f2-10"] if p[0] != "SIL"] for n in ("out", "plain")
    )
    assert [phone[0] for phone in mapped] == ["w", "ʌn", "S", "ɛ", "V", "ʌn", "F", "AY", "V"]
    assert mapped[1][1:] == pytest.approx((plain[1][1], plain[2][2]), abs=0.02)
    Path("map").write_text("w UH\n")
    cli(*one, "--phone-map=map", "out", fails='map, line 1: the model has no phone "UH"')


def test_with_a_phone_map_held_out_speech_decides_on_model_space(cli, work, monkeypatch):
    Path("map").write_text("S S\n")
    cli(*ALIGN, "plain")
    for choice in (0, 1):
        monkeypatch.setattr(
            "kaldi_mllr.audio.align.passes.best_on_utterances", lambda *_, n=choice: n
        )
        cli(*ALIGN, "--phone-map=map", "out")
        assert (ctm("out/phones.ctm") != ctm("plain/phones.ctm")) == choice


def test_textgrids_in_the_other_aligners_style(cli, work):
    Path("in/a b").mkdir(parents=True)
    samples, rate = soundfile.read("recordings/f2/f2-10.flac")
    soundfile.write("in/a b/take 1.wav", np.tile(samples, 2), rate)
    grid, half = textgrid.Textgrid(), len(samples) / rate
    grid.addTier(textgrid.PointTier("beats", [(0.31234, "")], 0, 2 * half))
    grid.addTier(textgrid.IntervalTier("Mary Ann", [(0, half, "One, seven-five.")], 0, 2 * half))
    grid.addTier(textgrid.IntervalTier("Bo", [(half, 2 * half, "one seven five")], 0, 2 * half))
    grid.save("in/a b/take 1.TextGrid", "long_textgrid", True)
    words = (*ALIGN[:3], "in", "lexicon.txt", "out")
    cli(*words)
    assert "0.31234" in Path("out/textgrids/take_1.TextGrid").read_text()
    for _ in range(2):
        assert "edited" not in cli(*words, "--textgrid-style=mfa").err
    (path,) = Path("out").rglob("*.TextGrid")
    tiers = labelled(path)
    assert path == Path("out/textgrids/a b/take 1.TextGrid") and "0.31234" in path.read_text()
    assert list(tiers)[:4] == [
        f"{who} - {n}" for who in ("Bo", "Mary Ann") for n in ("words", "phones")
    ]
    assert [word[0] for word in tiers["Mary Ann - words"]] == ["One", "seven-five"]
    assert "SIL" not in [phone[0] for phone in tiers["Bo - phones"]]


def moved(path, **tiers):
    """On each of these tiers, moves the start of the first "seven" or "S" by so many seconds."""
    grid = textgrid.openTextgrid(path, True)
    for name, seconds in tiers.items():
        rows = [list(row) for row in grid.getTier(name).entries]
        at = next(n for n, row in enumerate(rows) if row[2] in ("seven", "S"))
        rows[at][0] = rows[at - 1][1] = start = round(rows[at][0] + seconds, 3)
        grid.replaceTier(name, grid.getTier(name).new(entries=rows))
    grid.save(path, "long_textgrid", True)
    return start


ONE, GRID = (*ALIGN[:3], "recordings/f2/f2-10.flac", "lexicon.txt"), "out/textgrids/f2-10.TextGrid"


@pytest.mark.parametrize("tier", ["words", "phones"])
def test_an_edge_moved_on_one_tier_is_in_the_other_and_in_the_alignment(tier, cli, work, kaldi):
    cli(*ONE, "out")
    start = moved(GRID, **{tier: 0.04})
    cli(*ONE, "--corrected=out/textgrids", "out")
    assert ctm("out/words.ctm")["f2-10"][1][1] == start
    labels, starts, _ = zip(*ctm("out/phones.ctm")["f2-10"], strict=True)
    assert starts[labels.index("S")] == start
    kaldi("ali-to-phones --ctm-output final.mdl 'ark:gunzip -c out/ali.1.gz|' ali.ctm")
    kaldis = [phone[1] + 0.0075 for phone in ctm("ali.ctm")["f2-10"]]
    assert kaldis[labels.index("S")] == pytest.approx(start, abs=0.006)
    assert kaldis == pytest.approx(starts, abs=0.03)


def test_corrections_without_one_plain_reading_are_refused(cli, work):
    cli(*ONE, "out")
    moved(GRID, words=0.06, phones=-0.05)
    cli(*ONE, "--corrected=out/textgrids", "out", fails='"words" and "phones" of the corrected')
    cli(*ONE, "out")
    moved(GRID, words=0.02)
    assert ".edited-" in cli(*ONE, "--corrected=out/textgrids", "out", fails=GRID).err


def test_other_phones_are_in_the_alignment_if_the_model_has_them(cli, work, kaldi):
    cli(*ONE, "out")
    Path("mine").mkdir()
    (grid := Path("mine/f2-10.TextGrid")).write_text(Path(GRID).read_text().replace('"S"', '"Z"'))
    cli(*ONE, "--corrected=mine", "out")
    kaldi("ali-to-phones --ctm-output final.mdl 'ark:gunzip -c out/ali.1.gz|' ali.ctm")
    numbers, theirs = read_keyed("exp/tri1/phones.txt"), ctm("out/phones.ctm")["f2-10"]
    assert [p[0] for p in ctm("ali.ctm")["f2-10"]] == [numbers[p[0]] for p in theirs]
    assert "Z" in [p[0] for p in theirs]
    assert [p[1] for p in ctm("ali.ctm")["f2-10"]] == pytest.approx(
        [p[1] for p in theirs], abs=0.03
    )
    grid.write_bytes(grid.read_text().replace('"Z"', '"ß"').encode("cp1252"))
    assert "no alignment" in cli(*ONE, "--corrected=mine", "--encoding=cp1252", "out").err
    assert not gzip.decompress(Path("out/ali.1.gz").read_bytes())


def test_an_enrolment_learns_from_the_corrected_boundaries(cli, work):
    def learnt(name, *options):
        cli(*ONE, f"--enrolled={name}", "--keep-learning", *options, "out")
        return next(Path(name, "speakers").iterdir()).read_bytes()

    plain = learnt("plain")
    assert learnt("again") == plain
    moved(GRID, words=0.04)
    assert learnt("corrected", "--corrected=out/textgrids") != plain
