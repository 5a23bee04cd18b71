"""Any adapted model as one feature transform: predictive CMLLR (Gales and van Dalen, 2007)."""

import numpy as np

from ..base.arrays import Array, extend
from ..gmm.model import Gmms
from .adaptation import Adaptation
from .context import ModelContext
from .equations import packed_gram, packed_index
from .fmllr import SILENCE_WEIGHT, FeatureEquations, accumulate, solve_masked
from .method import Estimator
from .speech import SpeakerData
from .structures import Structure, named_mask


def expected_equations(context: ModelContext, adapted: Gmms, frames: float) -> FeatureEquations:
    """Those of so many frames that are just as the ``adapted`` GMMs expect, in all pdfs alike."""
    gmms, is_silence = context.gmms, context.silence_pdfs[context.gmms.pdf_of]
    counts = frames * adapted.weights / adapted.weights.sum()
    counts = counts * np.where(is_silence, SILENCE_WEIGHT, 1)
    precisions, points = counts[:, None] / gmms.variances, extend(adapted.means.astype(float))
    packed = packed_gram(precisions, points)
    packed[:, np.diag(packed_index(gmms.dim + 1))[:-1]] += precisions.T @ adapted.variances
    return FeatureEquations(float(counts.sum()), packed, (precisions * gmms.means).T @ points)


def nearest_transform(context: ModelContext, adaptation: Adaptation) -> Array | None:
    """(dim, dim + 1): the fMLLR of the speech that the adapted model expects; None if singular."""
    if adaptation.is_identity:
        return context.identity("feature").feature_transform
    equations = expected_equations(context, adaptation.gmms(context.gmms, context.classes), 1.0)
    return solve_masked(equations, Structure("full", named_mask("full", context.gmms.dim), 0, 0))


def predictive(estimate: Estimator) -> Estimator:
    """The feature-space form of an estimator of model space."""

    def in_feature_space(speech: SpeakerData) -> Adaptation:
        adaptation = estimate(speech)
        if (matrix := nearest_transform(speech.context, adaptation)) is None:
            raise np.linalg.LinAlgError
        gain = accumulate(speech, np.float32).gain(matrix) / speech.frames
        return Adaptation(feature_transform=matrix, details=adaptation.details | {"gain": gain})

    return in_feature_space
