"""One toy model and one speaker drawn from it, for the tests of the maths."""

from support import draw, near_unit, occupancies, toy_context

from kaldi_mllr import Adapter
from kaldi_mllr.base.affine import apply_affine

CONTEXT = toy_context()
GMMS = CONTEXT.gmms
FEATURES, ALIGNMENT = DATA = draw(GMMS, 1500, means=apply_affine(near_unit(1), GMMS.means))
GAMMA = occupancies(GMMS, *DATA)
GLOBAL = {"tying": "fixed", "level": 0}


def adapt(*data, context=CONTEXT, **options):
    return Adapter(context.model, context.tree, **options).adapt(data or [DATA])


def means_of(adaptation, context=CONTEXT):
    return adaptation.gmms(context.gmms, context.classes).means
