"""One structure, tied by the regression tree: full, structured and principal-component MLLR."""

import numpy as np

from .adaptation import Adaptation
from .candidates import make_structures
from .method import Estimator, MethodInputs
from .pc import Components
from .speech import SpeakerData
from .tying import Tying


def build_tied(inputs: MethodInputs, as_kaldi: bool = False, components: str = "") -> Estimator:
    """See ``Tying`` for ``as_kaldi``, and ``make_structures`` for ``components``."""
    (structure,) = make_structures(inputs, components)

    def estimate(speech: SpeakerData) -> Adaptation:
        tying = Tying(speech, inputs, as_kaldi)
        tied = tying(structure)
        adaptation = tying.result(tied.transforms, **tied.describe())
        if isinstance(structure, Components) and tied.used:
            values = structure.spectrum(tying.equations[tied.used[-1]].packed)[0]
            shares = values / np.maximum(values.sum(axis=1, keepdims=True), 1e-300)
            return adaptation.with_details(eigenvalues=shares.mean(axis=0).tolist())
        return adaptation

    return estimate
