"""Specifiers, script files, pipes and text files."""

import codecs
import tracemalloc
from pathlib import Path

import kaldi_native_io
import numpy as np
import pytest

from kaldi_mllr import KaldiMllrError
from kaldi_mllr.kaldi.config import read_config
from kaldi_mllr.kaldi.masks import read_mask
from kaldi_mllr.kaldi.matrix import MATRICES, load_matrix, write_array
from kaldi_mllr.kaldi.phones import read_phone_classes
from kaldi_mllr.kaldi.tables import open_table, read_table, table_writer
from kaldi_mllr.kaldi.text import read_lists, read_spk2utt

VALUE = np.arange(12.0).reshape(4, 3)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(wspecifier, keys="abc"):
    with table_writer(wspecifier, write_array) as put:
        for key in keys:
            put(key, VALUE + ord(key[0]))


def firsts(rspecifier):
    return {key: matrix[0, 0] for key, matrix in read_table(rspecifier, MATRICES)}


@pytest.mark.parametrize(
    "written, read",
    [
        ("ark:x", "ark:x"),
        ("ark,t,f:x", "b,t,o,no,p,np,s,ns,cs,ncs,bg,ark:x"),
        ("ark,scp:a b.ark,x", "scp:x"),
        ("t,ark,scp,nf:a.ark,x", "scp,s,cs:cat x |"),
        ("ark:| gzip -c > x", "ark:gunzip -c x|"),
        ("ark:| gzip -c > x", "ark:x"),
    ],
)
def test_specifiers(written, read):
    write(written)
    assert firsts(read) == {"a": 97, "b": 98, "c": 99}
    with open_table(read, MATRICES) as table:
        assert [table.get("aa"), table.get("c")[0, 0], table.get("d")] == [None, 99, None]


@pytest.mark.parametrize("mode", ["b", "t"])
def test_a_second_reader_takes_what_we_write(mode):
    write(f"ark,scp,{mode}:x.ark,x.scp")
    for rspecifier in ("ark:x.ark", "scp:x.scp"):
        found = {k: m[0, 0] for k, m in kaldi_native_io.SequentialFloatMatrixReader(rspecifier)}
        assert found == {"a": 97, "b": 98, "c": 99}


@pytest.mark.parametrize("rspecifier", ["ark:x", "ark:cat x|"])
def test_unsorted_tables_are_found_in_any_order(rspecifier):
    write("ark:x", "cab")
    with open_table(rspecifier, MATRICES) as table:
        assert [table.get(key)[0, 0] for key in "bca"] == [98, 99, 97]


def test_writing_through_a_script_file():
    Path("x.scp").write_text("a one\nb | cat > two\n")
    write("scp,p:x.scp")
    assert (load_matrix("one")[0, 0], load_matrix("two")[0, 0]) == (97, 98)
    with pytest.raises(KaldiMllrError, match='no file for "c"'):
        write("scp:x.scp")


def test_offsets_and_ranges():
    write("ark:x")
    Path("x.scp").write_text("a x:2[1:2]\nb x:2[:,1:1]\nc x:2[2:6,0:1]\nd tail -c +3 x |\n")
    found = {key: matrix - 97 for key, matrix in read_table("scp:x.scp", MATRICES)}
    for key, expected in zip(
        "abcd", [VALUE[1:3], VALUE[:, 1:2], VALUE[2:, :2], VALUE], strict=True
    ):
        np.testing.assert_array_equal(found[key], expected)
    for bad in ("2:1", "0:7", "0:1,0:3", "", "0:1,:,:", "x"):
        Path("x.scp").write_text(f"a x:2[{bad}]\n")
        with pytest.raises(KaldiMllrError, match="range"):
            firsts("scp:x.scp")


def test_permissive_reading_skips_what_is_broken():
    write("ark,scp:x,x.scp")
    Path("x").write_bytes(Path("x").read_bytes()[:-5])
    assert list(firsts("ark,p:x")) == list(firsts("scp,p:x.scp")) == ["a", "b"]


@pytest.mark.parametrize(
    "keys, rspecifier, asked, message",
    [
        ("bac", "ark,s,cs:x", "abc", 'marked sorted, but "a" comes after "b"'),
        ("bca", "ark,s:x", "a", 'marked sorted, but "a" comes after "c"'),
        ("aba", "ark:x", "ab", '"a" is repeated'),
        ("abc", "ark,s,cs:x", "ba", '"cs" option'),
        ("abc", "ark:cat x; exit 3|", "a", "status 3"),
        ("abc", "ark,s,cs:false | cat x |", "a", "status 1"),
        ("abc", "ark,q:x", "a", 'unknown option "q"'),
        ("abc", "x", "a", "not a table specifier"),
        ("abc", "scp:x", "a", "binary"),
    ],
)
def test_faults_of_tables_are_named(keys, rspecifier, asked, message):
    write("ark:x", keys)
    with pytest.raises(KaldiMllrError, match=message), open_table(rspecifier, MATRICES) as table:
        for key in asked:
            table.get(key)


@pytest.mark.parametrize("rspecifier", ["ark,s,cs:cat x|", "scp:x.scp", "ark:x"])
def test_tables_stream(rspecifier):
    with table_writer("ark,scp:x,x.scp", write_array) as put:
        for number in range(300):
            put(f"{number:03}", np.zeros((500, 40)))
    tracemalloc.start()
    with open_table(rspecifier, MATRICES) as table:
        assert all(table.get(f"{number:03}") is not None for number in range(99, 300, 100))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < Path("x").stat().st_size / 10


def test_keys_are_bytes_and_never_commands():
    keys = ["$(touch${IFS}hit)", "../up", "caf\udce9", "größe"]
    write("ark,scp:x,x.scp", keys)
    assert list(firsts("scp:x.scp")) == list(firsts("ark:x")) == keys
    assert sorted(path.name for path in Path().iterdir()) == ["x", "x.scp"]


SAVED = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \n\n")).encode(),
    "no final newline": lambda text: text.rstrip().encode(),
}
TEXTS = {
    "spk2utt": (read_spk2utt, "zoë z1 z2\nal a1\n", {"zoë": ["z1", "z2"], "al": ["a1"]}),
    "text": (read_lists, "u1 ÇA\xa0VA BIEN\nu2\n", {"u1": ["ÇA\xa0VA", "BIEN"], "u2": []}),
    "scp": (lambda name: firsts(f"scp:{name}"), "é x:2\nb x:2[1:2]\n", {"é": 97, "b": 100}),
    "yaml": (
        read_config,
        "# é\nsilence_phones: 1:2:3\nk: [a, b]\n",
        [("silence-phones", "1:2:3"), ("k", "a,b")],
    ),
    "conf": (read_config, "--eta=3 # é\n--binary\n", [("eta", "3"), ("binary", None)]),
    "phones": (
        lambda name: read_phone_classes(name, {"ŋ_B": 2, "A1": 5}),
        "n: ŋ 3\nA\n",
        [[2, 3], [5]],
    ),
    "mask": (lambda name: read_mask(name, 2).tolist(), "1 0\n0 1\n", [[1, 0, 1], [0, 1, 1]]),
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("kind", TEXTS)
def test_text_files_as_people_save_them(kind, saved):
    write("ark:x")
    read, text, expected = TEXTS[kind]
    Path("file").write_bytes(SAVED[saved](text))
    assert read("file") == expected


@pytest.mark.parametrize("kind", TEXTS)
def test_utf16_without_a_mark_is_named(kind):
    Path("file").write_bytes(TEXTS[kind][1].encode("utf-16-le"))
    with pytest.raises(KaldiMllrError, match="UTF-16"):
        TEXTS[kind][0]("file")


def test_a_legacy_encoding_passes_through_yaml():
    Path("file").write_bytes("# für später\nprior: größe\n".encode("cp1252"))
    ((_, name),) = read_config("file")
    assert name.encode("utf-8", "surrogateescape") == "größe".encode("cp1252")
