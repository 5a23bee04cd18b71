"""The options of estimation: the common ones, and those of every method in the registry.

An option's declaration can carry these rules:

- ``exclusive``: setting it for a method that does not take it is an error, not a warning.
- ``model_only``: the method's own feature-space form does not have it, so with it the feature
  transform is a predictive one.
- ``conflicts``: the options that cannot be set together with it.
- ``used``: a function of the method's values that says whether the option has any effect.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import Field, asdict, dataclass, field
from typing import Any

from ..base.options import check_known, flag_of, option
from ..errors import KaldiMllrError
from .fmllr import SILENCE_WEIGHT
from .method import CommonOptions, Estimator, Method, MethodInputs
from .predictive import predictive
from .registry import METHODS, USER_METHOD
from .structures import COMPONENT_KINDS, structure_names
from .user_method import MethodFunction, name_of

SILENCE_WEIGHTS = {"model": 1.0, "feature": SILENCE_WEIGHT}


def is_user_method(method: object) -> bool:
    return callable(method) or bool(re.fullmatch(r"[^:=]+:[^\W\d]\w*", str(method)))


@dataclass(frozen=True, kw_only=True)
class Options(CommonOptions):
    """How to adapt. Each option is also a flag and a YAML key, with ``-`` for ``_``.

    ``method_values`` holds those of the methods' own options that were given.
    """

    method: str | MethodFunction = option(
        "auto",
        "How to estimate the transforms.",
        METHODS,
        or_else=("your own, as module:function", is_user_method),
    )
    fmllr_method: str | None = option(
        None,
        "The method of the feature transform beneath an adapted model, as on a SAT model. full "
        "is Kaldi's fMLLR. By default that of --method if it has a feature-space form of its own, "
        "and otherwise auto.",
        METHODS,
    )
    method_values: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def specs(cls) -> dict[str, Field[Any]]:
        common = super().specs()
        of_methods = {
            name: spec for entry in METHODS.values() for name, spec in entry.specs.items()
        }
        return {"method": common["method"], **common, **of_methods}

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> Options:
        common = super().specs()
        check_known(cls.specs(), values)
        groups = {group for entry in METHODS.values() for group in entry.options}
        checked = {k: v for group in groups for k, v in asdict(group.pick(values)).items()}
        return cls(
            **{name: value for name, value in values.items() if name in common},
            method_values={
                k: v for k, v in sorted(checked.items()) if k in values and v is not None
            },
        )

    def updated(self, **values: Any) -> Options:
        return self.of(self.given | values)

    def for_cross_validation(self) -> Options:
        """For posteriors that come from cross-validated scores."""
        return self.updated(cross_validated=True) if "cross_validated" in self.entry.specs else self

    @property
    def entry(self) -> Method:
        return USER_METHOD if is_user_method(self.method) else METHODS[str(self.method)]

    @property
    def given(self) -> dict[str, Any]:
        """The options that were set."""
        common = {name: getattr(self, name) for name in super().specs()}
        specs = self.specs()
        return {k: v for k, v in common.items() if v != specs[k].default} | {**self.method_values}

    @property
    def estimated_in(self) -> str:
        """The space that the method works in: model, if it has no form for the one asked for."""
        specs, given = self.specs(), self.method_values
        needs_model = not COMPONENT_KINDS.isdisjoint(structure_names(given)) or any(
            specs[name].metadata.get("model_only") and value != specs[name].default
            for name, value in given.items()
        )
        return self.space if self.space in self.entry.spaces and not needs_model else "model"

    @property
    def is_predictive(self) -> bool:
        return self.space != self.estimated_in

    def estimator(self, inputs: MethodInputs) -> Estimator:
        estimate = self.entry.spaces[self.estimated_in](inputs)
        return predictive(estimate) if self.is_predictive else estimate

    @property
    def values(self) -> dict[str, Any]:
        """Each option that the method takes: as given, or else at the method's default."""
        values = {k: spec.default for k, spec in (super().specs() | self.entry.specs).items()}
        values["silence_weight"] = SILENCE_WEIGHTS[space := self.estimated_in]
        values |= self.entry.defaults
        if space == "feature":
            values |= self.entry.feature_defaults
        if self.method_values.get("tying") == "cv":
            values["mllr_min_count"] = None
        given = {name: value for name, value in self.given.items() if name in values}
        return values | given | {"space": space}

    def idle(self) -> list[str]:
        """Flags that were set and that these options make no use of."""
        specs, values = self.specs(), self.values
        return [
            flag_of(specs[name])
            for name, value in self.given.items()
            if value not in ("", specs[name].default)
            if name not in values or not specs[name].metadata.get("used", bool)(values)
        ]

    def __post_init__(self) -> None:
        super().__post_init__()
        specs = self.specs()
        changed = {k: v for k, v in self.method_values.items() if v not in ("", specs[k].default)}
        for name in changed:
            self._check_rules(specs[name], changed)

    def _check_rules(self, spec: Field[Any], changed: dict[str, Any]) -> None:
        flag, rules = flag_of(spec), spec.metadata
        if rules.get("exclusive") and spec.name not in self.entry.specs:
            takers = [name for name, entry in METHODS.items() if spec.name in entry.specs]
            raise KaldiMllrError(
                f"--{flag} has no meaning for --method={name_of(self.method)}.\n"
                f"Drop it, or use --method={'|'.join(takers)}."
            )
        if conflicts := changed.keys() & set(rules.get("conflicts", ())):
            other = min(conflicts).replace("_", "-")
            raise KaldiMllrError(f"--{flag} and --{other} do not go together.\nDrop --{other}.")
