"""``align``: from recordings to times, with any lexicon and model, and against Kaldi's aligner."""

import json
import re
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import soundfile
from praatio import textgrid
from support import ctm, table

import kaldi_mllr as km
from kaldi_mllr.kaldi.posteriors import POSTERIORS
from kaldi_mllr.kaldi.text import read_keyed

ALIGN = ("align", "exp/tri1", "recordings", "lexicon.txt", "out")


def test_words_and_phones_tile_the_recording_whatever_the_lexicon_or_cores(cli, work):
    cli(*ALIGN)
    cli("align", "--num-threads=3", "exp/tri1", "recordings", "data/lang", "lang")
    assert Path("out/phones.ctm").read_text() == Path("lang/phones.ctm").read_text()
    words, phones = ctm("out/words.ctm")["f2-10"], ctm("out/phones.ctm")["f2-10"]
    assert [word for word, _, _ in words] == ["one", "seven", "five"]
    inside = [phone for phone, start, end in phones if words[1][1] <= start < words[1][2]]
    assert inside == ["S", "EH", "V", "AH", "N"]
    assert [start for _, start, _ in phones] == [0, *(end for _, _, end in phones[:-1])]
    assert phones[-1][2] == round(soundfile.info("recordings/f2/f2-10.flac").duration, 3)
    grid = textgrid.openTextgrid("out/textgrids/f2-10.TextGrid", includeEmptyIntervals=False)
    assert [(e.label, e.start, e.end) for e in grid.getTier("words").entries] == words


def test_only_a_speaker_far_from_the_model_is_adapted_to_again(cli, work):
    assert "WARNING" not in cli(*ALIGN).err
    cli(*ALIGN[:-1], "once", "--passes=1")
    default, once = (ctm(f"{name}/phones.ctm") for name in ("out", "once"))
    assert default["f2-11"] == once["f2-11"]
    fits = [float(read_keyed(f"{name}/fit.txt")["f4-11"]) for name in ("out", "once")]
    assert fits[0] < fits[1] / 2


def test_a_pause_that_is_put_in_is_found_where_it_is(cli, work):
    parts = [soundfile.read(f"recordings/f2/f2-{n}.flac")[0] for n in (10, 11)]
    soundfile.write("joined.wav", np.concatenate([parts[0], np.zeros(22050), parts[1]]), 22050)
    Path("joined.lab").write_text("one seven five one eight zero six")
    cli("align", "exp/tri1", "joined.wav", "lexicon.txt", "out")
    assert ctm("out/words.ctm")["joined"][3][1] == pytest.approx(
        len(parts[0]) / 22050 + 1, abs=0.04
    )


def test_bad_recordings_are_named(cli, work):
    home, good = Path("recordings/f2"), Path("recordings/f2/f2-12.flac").read_bytes()
    bad = {"empty": b"", "cut": good[:60], "text": b"no audio here", "long": good}
    for name, content in (bad | {"lonely": good, "foreign": good, "blank": good}).items():
        (home / f"{name}.flac").write_bytes(content)
    soundfile.write(home / "quiet.wav", np.zeros(22050), 22050)
    texts = dict.fromkeys([*bad, "quiet"], "one") | {
        "long": "seven " * 100,
        "foreign": "un deux trois quatre",
        "blank": "?",
    }
    for name, text in texts.items():
        (home / f"{name}.txt").write_text(text)
    (home / "f2-10.txt").write_bytes("0 28000 One, SEVEN\r\nfive.\r\n".encode("utf-16"))
    (home / "f2-13.txt").write_bytes("eight twö nine three".encode())
    said = cli(*ALIGN).err
    failed = read_keyed("out/failed.txt")
    for name, why in {
        **{"empty": "empty", "text": "not audio", "quiet": "silent", "lonely": "no transcript"},
        **{
            "long": "does not fit",
            "foreign": "none of its words",
            "blank": "is empty",
            "cut": "damaged",
        },
    }.items():
        assert why in failed[name] and f'"{name}"' in said
    assert "Aligned 8 utterances (8 skipped)" in said and "twö (1)" in said
    assert read_keyed("out/text")["f2-10"] == "one seven five"


def test_nothing_usable_is_an_error_that_keeps_the_earlier_result(cli, work):
    cli(*ALIGN)
    before = {path: path.read_bytes() for path in Path("out").rglob("*.*")}
    for path in Path("recordings").rglob("*.txt"):
        path.unlink()
    cli(*ALIGN, fails="none of the 8 utterances")
    assert before == {path: path.read_bytes() for path in Path("out").rglob("*.*")}
    cli(*ALIGN[:4], "data/test", fails="another step's work")
    Path("lexicon.txt").write_text("one W AH1 N\ntwo T UW QQ\n")
    cli(*ALIGN, fails="does not: AH1 QQ")


def test_keys_stay_inside_the_folder_and_quotes_stay_text(cli, work):
    samples = np.concatenate([soundfile.read(f"recordings/f{n}/f{n}-10.flac")[0] for n in (2, 4)])
    cut = soundfile.info("recordings/f2/f2-10.flac").duration
    soundfile.write("both.wav", samples[::2], 11025)
    Path("d").mkdir()
    Path("d/wav.scp").write_text("../../up cat both.wav |\n")
    Path("d/segments").write_text(f"a ../../up 0 {cut}\nb ../../up {cut} -1\n")
    Path("d/utt2spk").write_text("a A\nb B\n")
    Path("d/text").write_text('a one se"ven five\nb nine seven nine\n')
    with open("lexicon.txt", "a") as file:
        file.write('se"ven 0.5 S EH V AH N\n')
    assert "below the model's 22050" in cli("align", "exp/tri1", "d", "lexicon.txt", "out").err
    (path,) = work.rglob("*.TextGrid")
    grid = textgrid.openTextgrid(str(path), includeEmptyIntervals=False)
    assert (
        path.parent == work / "out/textgrids"
        and grid.getTier("A - words").entries[1].label == 'se"ven'
    )
    assert grid.getTier("B - words").entries[0].start >= round(cut, 3)


def test_speakers_who_share_a_name_get_a_prefix(cli, work):
    for ending in ("flac", "txt"):
        for speaker in ("f2", "f4"):
            Path(f"recordings/{speaker}/{speaker}-10.{ending}").rename(
                f"recordings/{speaker}/a b.{ending}"
            )
    cli(*ALIGN)
    assert {"f2-a_b", "f4-a_b", "f2-f2-11"} <= read_keyed("out/text").keys()


def test_a_zip_serves_as_the_model_and_none_of_its_names_is_a_path(cli, work):
    features = {"sample_frequency": 22050, "high_frequency": 7600, "dither": 100, "energy_floor": 0}
    with zipfile.ZipFile("model.zip", "w") as archive:
        for name in ("final.mdl", "tree", "phones.txt"):
            archive.write(f"exp/tri1/{name}", f"../{work.name}/escaped/{name}")
        archive.writestr(f"../{work.name}/escaped/meta.json", json.dumps({"features": features}))
    cli(*ALIGN)
    shutil.rmtree("conf")
    cli("align", "model.zip", *ALIGN[2:4], "zipped")
    assert Path("out/phones.ctm").read_text() == Path("zipped/phones.ctm").read_text()
    assert not Path("escaped").exists()
    cli(*ALIGN, fails="Give --mfcc-config")
    cli("align", "lexicon.txt", *ALIGN[2:], fails="nor a whole zip")


@pytest.mark.parametrize(
    "name, phones", [("mono_model", "ah n"), ("acoustic_g2p_output_model", "ɐ n")]
)
def test_both_layouts_of_the_aligners_own_zips(name, phones, cli, work, shared):
    Path("lexicon.txt").write_text(f"one\t0.9\t0.1\t1.1\t0.9\tw {phones}\n", "utf-8")
    cli(
        "align",
        shared / f"formats/mfa/{name}.zip",
        "recordings/f2/f2-10.flac",
        "lexicon.txt",
        "out",
    )
    found = [phone for phone, _, _ in ctm("out/phones.ctm")["f2-10"] if phone != "sil"]
    assert found == ["w", *phones.split(), "spn", "spn"]


def test_unadapted_it_finds_kaldis_alignment(recipe, cli):
    recipe(
        "steps/align_si.sh --nj 1 --beam 1000 --retry-beam 0 data/test data/lang exp/tri1 ali "
        "|| test -s ali/ali.1.gz"
    )
    cli("align", "--passes=0", "exp/tri1", "data/test", "data/lang", "out")
    ours, theirs = (table(f"{folder}/ali.1.gz", POSTERIORS["ali"]) for folder in ("out", "ali"))
    assert list(ours) == list(theirs)
    assert np.concatenate([ours[key].ids == theirs[key].ids for key in ours]).mean() > 0.999


def test_a_rerun_keeps_what_was_edited_and_other_recordings_textgrids(cli, work):
    cli(*ALIGN)
    Path("out/textgrids/f4-10.TextGrid").write_text("corrected by hand")
    said = cli("align", "exp/tri1", "recordings/f4", "lexicon.txt", "out").err
    assert "4 recordings of 1 speaker," in said and "f2" not in Path("out/text").read_text()
    assert len([*Path("out/textgrids").glob("f2*")]) == 4
    assert [p.read_text() for p in Path("out/textgrids").glob("*edited*")] == ["corrected by hand"]
    cli("decode", "exp/tri1", "recordings", "exp/tri1/graph", "out", fails="another step's work")


def test_a_phone_is_the_same_in_any_normal_form_and_an_entry_may_have_a_space(cli, work):
    for name, spelling in (("exp/tri1/phones.txt", "\u00e7"), ("lexicon.txt", "c\u0327")):
        Path(name).write_text(re.sub(r"\bS\b", spelling, Path(name).read_text()))
    lines = re.sub(r"(?m)^(\S+) ", r"\1\t", Path("lexicon.txt").read_text())
    Path("lexicon.txt").write_text(lines + "se ven\t\u00e7 EH V AH N\n")
    Path("recordings/f2/f2-10.txt").write_text("One se ven five")
    cli(*ALIGN[:2], "recordings/f2/f2-10.flac", *ALIGN[3:])
    assert read_keyed("out/text") == {"f2-10": "one se_ven five"}


def test_a_lower_rate_is_no_loss_if_the_model_stops_below_half_of_it(work, caplog):
    km.FeaturePipeline("exp/tri1").features(np.sin(np.arange(9000.0)), 16000)
    assert not caplog.text
