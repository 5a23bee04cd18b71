"""Every method, by name. A new method is its own file and one entry here."""

from functools import partial

from .auto.feature_space import FeatureSpaceAuto
from .auto.model_space import ModelSpaceAuto
from .auto.options import AutoOptions
from .fmllr import build_constrained, build_constrained_mdl
from .fuzzy import FuzzyOptions, build_fuzzy
from .mdl import AverageOptions, MdlOptions, build_mdl
from .method import Method
from .pc import PcOptions, WpcOptions
from .structures import StructureOptions
from .tied import build_tied
from .tying import TyingOptions
from .user_method import build_user_method

_ONE_STRUCTURE = (StructureOptions, TyingOptions)
_CANDIDATES = (MdlOptions, TyingOptions, PcOptions, WpcOptions)

METHODS: dict[str, Method] = {
    "auto": Method(
        spaces={"model": ModelSpaceAuto, "feature": FeatureSpaceAuto},
        options=(AutoOptions,),
        # With less there is hardly a whole phone to go by.
        defaults={"mllr_min_count": 15.0},
        features_first=True,
        backs_off=True,
        ignores_tree=True,
    ),
    "full": Method(
        spaces={"model": partial(build_tied, as_kaldi=True), "feature": build_constrained},
        options=(TyingOptions,),
        # Those of gmm-est-regtree-mllr and gmm-est-fmllr.
        defaults={"mllr_min_count": 1000.0},
        feature_defaults={"mllr_min_count": 500.0, "silence_weight": 1.0},
    ),
    "structured": Method(
        spaces={"model": build_tied, "feature": build_constrained},
        options=_ONE_STRUCTURE,
        defaults={"structure": "band-3"},
    ),
    "mdl": Method(
        spaces={"model": build_mdl, "feature": build_constrained_mdl},
        options=_CANDIDATES,
    ),
    "mdl-average": Method(
        spaces={"model": build_mdl, "feature": build_constrained_mdl},
        options=(*_CANDIDATES, AverageOptions),
    ),
    "pc": Method(
        spaces={"model": partial(build_tied, components="pc")},
        options=(*_ONE_STRUCTURE, PcOptions),
    ),
    "wpc": Method(
        spaces={"model": partial(build_tied, components="wpc")},
        options=(*_ONE_STRUCTURE, WpcOptions),
    ),
    "fuzzy": Method(
        spaces={"model": build_fuzzy},
        options=(*_ONE_STRUCTURE, FuzzyOptions),
        defaults={"structure": "blocks-3"},
    ),
}
# For a function, or for its name as module:function.
USER_METHOD = Method(spaces={"model": build_user_method})
