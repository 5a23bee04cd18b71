"""What a model's folder adds to the options that a user gave."""

from __future__ import annotations

import contextlib
import json
import logging
from pathlib import Path

from ..acoustic.model import Gmms
from ..io.exp_dir import ExpDir
from ..io.files import plain, write_bytes
from ..io.kaldi.regtree import read_tree, write_tree
from ..io.trained import is_prior_for
from ..methods.options import Options
from ..regtree.tree import RegressionTree

log = logging.getLogger(__name__)


def folder_prior(exp: ExpDir, gmms: Gmms, options: Options, space: str) -> str | None:
    """The prior for ``space`` beside the model, if the method takes one and wants it."""
    path, named = exp.prior_file(space), options.given.get("prior")
    if "prior" not in options.entry.specs or named == "" or not path.exists():
        return None
    if named and space == options.space:
        return None
    if is_prior_for(plain(path), gmms):
        log.info("Using the prior %s.", path)
        return plain(path)
    log.warning("%s was trained for another model, and is left out", path)
    return None


def with_folder_prior(exp: ExpDir, gmms: Gmms, options: Options) -> Options:
    prior = folder_prior(exp, gmms, options, options.space)
    return options.updated(prior=prior) if prior else options


def _mark(exp: ExpDir) -> Path:
    return exp.path / "regtree.made"


def folder_tree(exp: ExpDir) -> str | None:
    """The model's ``regtree``, unless it is missing or we made it for an earlier model."""
    path = exp.path / "regtree"
    if not path.exists():
        return None
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        mark = json.loads(_mark(exp).read_bytes())
        is_old = mark["model"] != exp.model.gmms.fingerprint
        if is_old and mark["tree"] == read_tree(plain(path)).fingerprint:
            return None
    return plain(path)


def store_folder_tree(exp: ExpDir, tree: RegressionTree) -> str:
    """Keeps a default tree beside the model, with a mark that tells it from a user's own."""
    mark = {"version": 1, "model": exp.model.gmms.fingerprint, "tree": tree.fingerprint}
    write_tree(path := plain(exp.path / "regtree"), tree)
    write_bytes(plain(_mark(exp)), json.dumps(mark).encode() + b"\n")
    return path


def with_folder_settings(exp: ExpDir, options: Options) -> Options:
    """With the folder's silence phones and LDA matrix where none are given."""
    return Options.of(exp.adapter_options() | options.given)
