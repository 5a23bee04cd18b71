"""What a model's folder adds to the options that a user gave."""

from __future__ import annotations

import logging

from ..acoustic.model import Gmms
from ..io.files import plain
from ..io.recipe import ExpDir
from ..io.trained import is_prior_for
from ..methods.options import Options

log = logging.getLogger(__name__)


def with_folder_prior(exp: ExpDir, gmms: Gmms, options: Options) -> Options:
    """With the prior that lies beside the model, if the method takes one and none was named."""
    path = exp.prior_file(options.space)
    if "prior" not in options.entry.specs or "prior" in options.given or not path.exists():
        return options
    if is_prior_for(plain(path), gmms):
        log.info("Using the prior %s.", path)
        return options.updated(prior=plain(path))
    log.warning("%s was trained for another model, and is left out", path)
    return options


def with_folder_settings(exp: ExpDir, options: Options) -> Options:
    """With the folder's silence phones and LDA matrix where none are given."""
    return Options.of(exp.adapter_options() | options.given)
