"""A method is its own code and one entry of the registry."""

from dataclasses import dataclass

import pytest
from support import table

from kaldi_mllr.base.affine import unit_transform
from kaldi_mllr.base.options import OptionGroup, option
from kaldi_mllr.estimators.adaptation import Adaptation
from kaldi_mllr.estimators.method import Method
from kaldi_mllr.estimators.registry import METHODS
from kaldi_mllr.kaldi.matrix import MATRICES


@dataclass(frozen=True, kw_only=True)
class ShiftOptions(OptionGroup):
    shift: float = option(0.0, "What is added to every feature.", exclusive=True)


def build_shift(inputs):
    matrix = unit_transform(inputs.context.gmms.dim)
    matrix[:, -1] = inputs.options(ShiftOptions).shift
    return lambda speech: Adaptation(feature_transform=matrix)


@pytest.fixture(autouse=True)
def _toy_method(monkeypatch):
    entry = Method(spaces={"feature": build_shift}, options=(ShiftOptions,), defaults={"shift": 2})
    monkeypatch.setitem(METHODS, "shift", entry)


@pytest.mark.parametrize("flags, expected", [([], 2), (["--shift=3"], 3), (["--shift=0"], 0)])
def test_est_uses_a_method_added_to_the_registry(flags, expected, est):
    est("--method=shift", "--space=feature", *flags)
    assert (table("out.ark", MATRICES)["f2"][:, -1] == expected).all()


def test_its_entry_decides_what_is_refused_and_what_help_says(est, cli):
    est("--shift=3", fails="use --method=shift")
    est("--method=shift", "--space=feature", "--tying=cv", fails="no meaning for --method=shift")
    assert "--eta has no effect" in est("--method=shift", "--space=feature", "--eta=1").err
    assert "What is added to every feature" in cli("est", "--help").out
