"""Models and settings as other tools leave them."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from support import ctm

import kaldi_mllr as km
from kaldi_mllr.kaldi.folders.exp_dir import ExpDir
from kaldi_mllr.kaldi.front_end import read_pitch_config

ALIGN = ("align", "exp/tri1", "recordings/f2", "lexicon.txt", "out")


def mfa_folder(path, **meta):
    Path(path).mkdir(parents=True)
    for name in ("final.mdl", "tree", "phones.txt"):
        shutil.copy(f"exp/tri1/{name}", path)
    Path(path, "meta.json").write_text(json.dumps(meta))


@pytest.mark.parametrize(
    "version, features, added, skipped",
    [
        ("2.0.0rc4", {}, 3, ()),
        ("2.0.6", {}, 3, ()),
        ("2.1.0", {"use_voicing": True, "use_delta_pitch": False}, 2, (13, 14)),
        ("3.1.0", {"use_voicing": False}, 1, (13,)),
    ],
)
def test_each_version_has_its_own_pitch(version, features, added, skipped, work):
    mfa_folder("m", version=version, features={"use_pitch": True, **features})
    exp = ExpDir("m")
    pitch = read_pitch_config(exp.path / "pitch.conf", exp.framing.mfcc)
    assert sum(on for name, on in pitch.items() if name.startswith("add-")) == added
    assert exp.pipeline.skip_dims == skipped


def test_info_lists_the_phones_of_a_folder_of_parts_a_zip_and_a_kaldi_folder(cli, work):
    mfa_folder("m/acoustic")
    Path("m/g2p").mkdir()
    for name in ("m", shutil.make_archive("m", "zip", "m"), "exp/tri1"):
        facts = dict(line.split(maxsplit=1) for line in cli("info", name).out.splitlines())
        assert {"AH", "TH"} < set(facts["phone-names"].split()) and facts["pdfs"] == "88"


def test_settings_that_were_found_are_named_and_a_strangers_draw_a_warning(cli, work):
    assert "LOG (kaldi-mllr align) Using the settings in" in cli(*ALIGN).err
    shutil.copytree("exp/tri1", "a/b/c/d/tri1")
    assert "if that is another model's" in cli("align", "a/b/c/d/tri1", *ALIGN[2:]).err


def test_stored_features_need_only_the_frames_times(cli, work):
    with open("conf/mfcc.conf", "a") as file:
        file.write("--vtln-warp=0.9\n")
    cli(*ALIGN, fails="--vtln-warp")
    assert (
        "Aligned 120" in cli("align", "--passes=0", "exp/tri1", "data/test", "data/lang", "out").err
    )


def test_unknown_words_get_the_noise_phone_whatever_its_name(cli, work):
    Path("recordings/f2/f2-10.txt").write_text("one 7 five")
    lines = Path("lexicon.txt").read_text().splitlines(True)
    Path("lexicon.txt").write_text(
        "".join(line for line in lines if " Z " not in line and "<" not in line)
    )
    assert "aligned as silence" in cli(*ALIGN).err
    table = Path("exp/tri1/phones.txt")
    table.write_text(table.read_text().replace("\nZ ", "\n<GBG> "))
    assert "aligned as noise" in cli(*ALIGN).err
    assert "<GBG>" in [phone for phone, _, _ in ctm("out/phones.ctm")["f2-10"]]


def test_a_model_with_boosted_silence(model, tmp_path):
    boosted = replace(model, gmms=replace(model.gmms, weights=9 * model.gmms.weights))
    km.write_model(tmp_path / "mdl", boosted)
    assert km.read_model(tmp_path / "mdl").gmms.weights == pytest.approx(boosted.gmms.weights)


def test_a_lang_folder_whose_unknown_word_is_any_phones(cli, work):
    fst = pytest.importorskip("kaldifst")
    lexicon = fst.StdVectorFst.read("data/lang/L.fst")
    unknown, loop = int(Path("data/lang/oov.int").read_text()), lexicon.add_state()
    for state in range(loop):
        for arc in [(a.olabel, a.nextstate) for a in fst.ArcIterator(lexicon, state)]:
            if arc[0] == unknown:
                for phone in range(2, 20):
                    lexicon.add_arc(state, fst.StdArc(phone, unknown, 0, loop))
                    lexicon.add_arc(loop, fst.StdArc(phone, 0, 0, loop))
                lexicon.add_arc(loop, fst.StdArc(0, 0, 0, state))
    lexicon.write("data/lang/L.fst")
    Path("recordings/f2/f2-10.txt").write_text("one 7 five")
    assert "any phones" in cli(*ALIGN[:3], "data/lang", "out").err
    assert [word for word, _, _ in ctm("out/words.ctm")["f2-10"]] == ["ONE", "7", "FIVE"]
