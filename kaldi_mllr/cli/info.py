import re
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..adapt.stored.store import MAGIC, VERSION, parse_store
from ..base.affine import unit_transform
from ..base.options import OptionGroup, option
from ..errors import KaldiMllrError
from ..gmm.model import Gmms, Model
from ..kaldi.files import read_object
from ..kaldi.folders.checks import check_graph, checked_phone_names
from ..kaldi.folders.exp_dir import ExpDir
from ..kaldi.matrix import read_matrix
from ..kaldi.model import parse_model, read_gmms, read_model
from ..kaldi.phones import without_position
from ..kaldi.regtree import parse_tree
from ..kaldi.specifiers import TABLE_PREFIX
from ..kaldi.stream import Reader
from ..kaldi.tables import Format, read_table
from ..kaldi.transforms import read_transforms
from .command import command


@dataclass(frozen=True, kw_only=True)
class InfoOptions(OptionGroup):
    graph_dir: str | None = option(None, "With a model: fail unless this graph was made for it.")
    lang_dir: str | None = option(None, "With a model: fail unless this folder has its phones.")


def _gmm_facts(gmms: Gmms) -> dict[str, object]:
    return {"dimension": gmms.dim, "pdfs": gmms.num_pdfs, "gaussians": gmms.num_gaussians}


def _object_facts(reader: Reader) -> dict[str, object]:
    reader.skip_space()
    if reader.peek(len(MAGIC)) == MAGIC:
        store = parse_store(reader)
        shapes = {k: "x".join(map(str, a.shape)) or f"{a:g}" for k, a in store.arrays.items()}
        return {"kind": store.kind, "version": VERSION, **store.metadata, **shapes}
    if reader.peek(9) == b"<REGTREE>":
        tree = parse_tree(reader)
        return {
            "kind": "regression tree",
            "base-classes": tree.num_classes,
            "nodes": tree.num_nodes,
            "depth": tree.depths.max(),
            "gaussians": len(tree.members),
            "smallest-class": tree.sizes.min(),
            "largest-class": tree.sizes.max(),
        }
    if reader.peek(17) != b"<TransitionModel>":
        raise reader.error(
            "it is not a model, a regression tree or a file of kaldi-mllr's own",
            f'If it is a table, write "ark:{reader.name}".',
        )
    return _model_facts(parse_model(reader))


def _folder_facts(exp: ExpDir) -> dict[str, object]:
    """With the phones as a lexicon spells them."""
    known = exp.model.transitions.topology_of
    names = (without_position(name) for name, n in exp.phones.items() if n in known)
    return _model_facts(exp.model) | {
        "features": "deltas" if exp.pipeline.lda is None else "LDA",
        "speaker-adaptive": str(bool(exp.alignment_model_file)).lower(),
        "phone-names": " ".join(dict.fromkeys(names)) or "unknown",
    }


def _model_facts(model: Model) -> dict[str, object]:
    return {
        "kind": "GMM model",
        **_gmm_facts(model.gmms),
        "phones": len(model.transitions.topology_of),
        "transition-ids": len(model.transitions.log_probs) - 1,
        "likely-silence": ":".join(map(str, model.transitions.likely_silence)) or "none",
    }


def _entry_facts(reader: Reader) -> dict[str, object]:
    reader.skip_space()
    if reader.peek(5) == b"<DIME":
        return _gmm_facts(read_gmms(reader))
    if reader.peek(1) != b"<":
        return dict(zip(("rows", "columns"), read_matrix(reader).shape, strict=True))
    transforms = read_transforms(reader)
    count, dim, _ = transforms.matrices.shape
    moved = np.append((transforms.matrices != unit_transform(dim)).any(axis=(1, 2)), False)
    return {
        "transforms": count,
        "dimension": dim,
        "base-classes": len(transforms.of_class),
        "adapted-classes": moved[transforms.of_class].sum(),
    }


@command("<file-or-rspecifier>", "kaldi-mllr info ark:mllr.ark")
def run(name: str, *, options: InfoOptions) -> None:
    """Say what a model, tree, prior or table of transforms holds.

    For a model's folder or a Montreal Forced Aligner zip, it lists the phones too.
    """
    is_whole = Path(name).is_dir() or (Path(name).is_file() and zipfile.is_zipfile(name))
    exp = ExpDir(name) if is_whole else None
    if options.graph_dir:
        check_graph(options.graph_dir, exp.model if exp else read_model(name))
    if options.lang_dir:
        checked_phone_names(Path(options.lang_dir), exp or ExpDir(Path(name).parent))
    if not re.match(TABLE_PREFIX, name):
        listing = (
            _folder_facts(exp) if exp else read_object(name, _object_facts, "a model or a tree")
        )
        for name, value in listing.items():
            print(name, value)
        return
    key = None
    for key, facts in read_table(name, Format("transforms, GMMs or matrices", _entry_facts)):
        print(key, *(f"{name}={value}" for name, value in facts.items()))
    if key is None:
        raise KaldiMllrError(f"{name} is empty.\nCheck the log of the job that wrote it.")
