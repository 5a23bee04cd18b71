"""One toy model and one speaker drawn from it, for the tests of the maths."""

from support import draw, near_unit, occupancies, toy_setup

from kaldi_mllr.api import Adapter
from kaldi_mllr.base.affine import apply_affine

SETUP = toy_setup()
GMMS = SETUP.gmms
FEATURES, ALIGNMENT = DATA = draw(GMMS, 1500, means=apply_affine(near_unit(1), GMMS.means))
GAMMA = occupancies(GMMS, *DATA)
GLOBAL = {"tying": "fixed", "level": 0}


def adapt(*data, setup=SETUP, **options):
    return Adapter(setup.model, setup.tree, **options).adapt(data or [DATA])


def means_of(adaptation, setup=SETUP):
    return adaptation.gmms(setup.gmms, setup.classes).means
