"""The Python classes, from files and arrays."""

from pathlib import Path

import numpy as np
import soundfile
from support import ctm

import kaldi_mllr as km

FILE = "recordings/f2/f2-12.flac"


def test_files_and_arrays_of_any_type_give_the_same_features(work):
    pipeline = km.FeaturePipeline("exp/tri1")
    expected = pipeline.features(Path(FILE))
    assert expected.shape[1] == 39 and pipeline.mfcc(FILE).shape == (len(expected), 13)
    for dtype in ("float64", "int16", "int32"):
        samples, rate = soundfile.read(FILE, dtype=dtype)
        for shaped in (samples, np.stack([samples] * 2), np.column_stack([samples] * 2)):
            np.testing.assert_allclose(pipeline.features(shaped, rate), expected, atol=1e-3)


def test_the_classes_give_what_the_commands_write(cli, work):
    files = sorted(Path("recordings/f2").glob("*.flac"))
    found = km.Recogniser("exp/tri1", "exp/tri1/graph").decode_speaker(files)
    texts = [path.with_suffix(".txt").read_text() for path in files]
    assert [each.text.lower() for each in found] == [text.strip() for text in texts]
    cli("align", "exp/tri1", "recordings", "lexicon.txt", "out")
    aligned = km.Aligner("exp/tri1", "lexicon.txt").align_speaker(files, texts)[0]
    assert [(w, round(a, 3), round(b, 3)) for w, a, b in aligned.words] == ctm("out/words.ctm")[
        "f2-10"
    ]
    km.write_textgrid("grid", aligned)
    assert Path("grid").read_bytes() == Path("out/textgrids/f2-10.TextGrid").read_bytes()
