"""Fits the weights of audio/align/boundary_weights.txt, and says how they do on new speakers.

python benchmarks/fit_boundaries.py <model-dir> <timit-dir> <lexicon> \
    <recordings> <textgrids> <lexicon> <phone-map>

<timit-dir> is as for alignment.py. The other corpus has a folder of recordings for each speaker,
and TextGrids with verified phones. The weights that ship are from the sample of TIMIT and from
fourteen languages of VoxAngeles: ace bem bhk bwr col dyo eus gaa haw idu kub led njm tsw.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import logging
import sys
import tempfile
from pathlib import Path

import numpy as np
from timit import as_corpus

from kaldi_mllr.adapt.runner import Run
from kaldi_mllr.audio.align import annotator
from kaldi_mllr.audio.align.corrected_files import CorrectedFiles
from kaldi_mllr.audio.align.corrections import Corrections
from kaldi_mllr.audio.align.refinement import WEIGHTS_FILE, Refiner
from kaldi_mllr.audio.align.task import Aligning, AligningEstimation, AlignOptions
from kaldi_mllr.audio.corpus.reader import AudioReader
from kaldi_mllr.kaldi.folders.exp_dir import AudioOptions, ExpDir

FOLDS = 4
CREDIT = """The weight of each cue (a column) for each context (a row); see refinement.py.
Written by benchmarks/fit_boundaries.py, from the boundaries that the authors of TIMIT and of
VoxAngeles verified."""


def speakers_of(model, data, textgrids, lexicon, phone_map=None):
    """Each speaker's examples."""
    exp = ExpDir(model, AudioOptions(phone_map=phone_map))
    source = AudioReader(exp, data, with_texts=True)
    source.keep_spectra()
    aligning = Aligning(exp, lexicon, AligningEstimation(), AlignOptions())
    corrections = Corrections(
        CorrectedFiles(Path(textgrids), "utf-8").read(source.corpus), aligning
    )
    corrections.collect(Run(aligning.task(), source))
    for keys in source.spk2utt.values():
        seen = [corrections.examples[key] for key in keys if key in corrections.examples]
        yield annotator.Examples.joined(seen)


def fitted(speakers):
    seen = annotator.Examples.joined(speakers)
    # The first context is every boundary's, so it needs hardly any prior.
    precisions = np.array([3] + [annotator.CONTEXT_PRECISION] * (seen.contexts.shape[1] - 1))
    return Refiner(annotator.fit_weights(seen, seen.contexts, precisions, np.float32(0)))


def mean_error(pairs):
    return f"{1000 * np.hstack([seen.errors(refiner) for seen, refiner in pairs]).mean():.1f} ms"


logging.disable(logging.WARNING)
# Every boundary here was verified, also where it happens to be ours.
annotator._SAME_SECONDS = annotator._DRAGGED_SHARE = -1
model, timit, lexicon, *other = sys.argv[1:]
with tempfile.TemporaryDirectory() as scratch:
    verified = as_corpus(Path(timit), data := Path(scratch, "timit"))
    corpora = {"TIMIT": [*speakers_of(model, data, verified, lexicon)]}
corpora[other[0]] = [*speakers_of(model, *other)]
without = [
    fitted([s for own in corpora.values() for n, s in enumerate(own) if n % FOLDS != fold])
    for fold in range(FOLDS)
]
for (name, own), rest in zip(corpora.items(), reversed(corpora.values()), strict=True):
    unrefined = np.hstack([np.abs(seen.shifts) * seen.step for seen in own]).mean()
    held_out = mean_error((seen, without[n % FOLDS]) for n, seen in enumerate(own))
    crossed = mean_error([(annotator.Examples.joined(own), fitted(rest))])
    print(f"{name}: {1000 * unrefined:.1f} ms unrefined; {held_out} with weights fitted without")
    print(f"  the speaker; {crossed} with weights from the other corpus alone")
everyone = fitted([seen for own in corpora.values() for seen in own])
np.savetxt(WEIGHTS_FILE, everyone.weights, "%6.3f", header=CREDIT)
