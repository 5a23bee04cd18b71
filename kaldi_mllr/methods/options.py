"""The options of estimation."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, fields
from typing import Any

from ..base.option import OptionGroup, number_list, option
from ..errors import KaldiMllrError

METHOD_NAMES = ("auto", "full", "structured", "mdl", "mdl-average", "pc", "wpc", "fuzzy")
_MOST_ITERATIONS = 100


@dataclass(frozen=True, kw_only=True)
class Options(OptionGroup):
    """How to adapt. Each field is also a flag and a YAML key, with ``-`` for ``_``."""

    method: str = option("auto", "How to estimate the transforms.", METHOD_NAMES)
    space: str = option(
        "model",
        "Transform the means, or write one feature-space matrix as gmm-est-fmllr does.",
        ("model", "feature"),
    )
    prior: str | None = option(None, "For auto: a file from train-prior.")
    lda_matrix: str | None = option(
        None, "For auto on LDA features: the model's final.mat, which lets it warp frequencies."
    )
    supervised: bool | None = option(
        None,
        "For auto: whether the posteriors follow true transcripts. By default they do unless "
        "frames are shared between states, as by lattices. Give false for a decoder's best path.",
    )
    silence_phones: str | None = option(
        None, "Phone numbers, as in 1:2:3. By default, the phones whose HMM can go backwards."
    )
    silence_weight: float | None = option(
        None,
        "Weight of silence frames. By default 1; in feature space 0.01, except for full.",
        most=1,
    )
    iterations: str = option(
        "1",
        "Adapt and realign this many times; with auto, held-out speech chooses for each speaker.",
    )
    max_iterations: int = option(5, "The most that --iterations=auto tries.", least=1, most=100)
    structure: str | None = option(
        None,
        "bias, diagonal, band-N, blocks-N, blocks-A+B+..., full or mask:FILE. By default band-3 "
        "for structured, blocks-3 for fuzzy, and full for pc and wpc.",
    )
    candidates: str = option(
        "band-3,band-7,blocks-3,full", "For mdl and mdl-average: structures, pc or wpc."
    )
    tying: str = option(
        "threshold", "How the tree's nodes are chosen.", ("threshold", "fixed", "cv")
    )
    level: int = option(2, "The depth for --tying=fixed and fuzzy training; the root is 0.")
    folds: int = option(5, "Folds for --tying=cv and --iterations=auto.", least=2, most=100)
    mllr_min_count: float | None = option(
        None,
        "Frames that a transform needs. By default its number of parameters, or a third of that "
        "for pc and wpc; for full, Kaldi's 1000, or 500 in feature space; for auto, 15.",
    )
    min_counts: str | None = option(
        None, "Without it, the same for each candidate, as in 150,300,550,1500."
    )
    min_gaussians: str | None = option(
        None,
        "Gaussians that a transform must have seen: one number, or one for each candidate. By "
        "default the length of its longest row.",
    )
    mllr_use_regtree: bool = option(True, "If false, each base class stands alone, as in Kaldi.")
    criterion: str = option(
        "likelihood",
        "least-squares takes each frame's best Gaussian and ignores the variances.",
        ("likelihood", "least-squares"),
    )
    eta: float = option(2.0, "How strongly mdl-average favours short codes.", most=700)
    mdl_data: str = option(
        "stats", "Take L1 from the statistics, or score the frames again.", ("stats", "frames")
    )
    pc_basis: str = option("speaker", "Whose eigenvectors to use.", ("model", "speaker"))
    pc_target: str = option(
        "identity",
        "What dropped components leave: zero is the published form.",
        ("identity", "zero"),
    )
    pc_components: int | None = option(None, "For pc: the number of components.", least=1)
    pc_share: float = option(
        0.99, "For pc without --pc-components: keep this share of the eigenvalues.", most=1
    )
    wpc_k: float | None = option(None, "For wpc: k in the weights λ/(λ+k).")
    wpc_rank: float = option(
        0.4, "For wpc without --wpc-k: k is the eigenvalue this far down the list.", most=1
    )
    fuzzy_weights: str | None = option(None, "For fuzzy: weights from train-regtree --fuzzy.")
    fuzzy_min_count: float = option(100.0, "Frames that a node's own run-time weights need.")
    fuzzy_solver: str = option(
        "joint", "Solve for all transforms at once, or for one at a time.", ("joint", "alternate")
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        number_list(self.silence_phones, "silence-phones", "1:2:3")
        counted = re.fullmatch("[0-9]{1,3}", self.iterations)
        if self.iterations != "auto" and not (counted and int(self.iterations) <= _MOST_ITERATIONS):
            raise KaldiMllrError(
                f"--iterations={self.iterations} is not valid.\n"
                f"Give auto, or a whole number from 0 to {_MOST_ITERATIONS}."
            )
        self._refuse_unused()

    def idle(self) -> list[str]:
        """Flags that were set and that these options make no use of."""
        mdl = self.method.startswith("mdl")
        kinds = {name.strip() for name in self.candidates.split(",")} if mdl else {self.method}
        uses = [
            (mdl, "candidates mdl_data"),
            (self.method == "mdl-average", "eta"),
            (self.tying == "fixed" or self.method == "fuzzy", "level"),
            (self.tying == "cv" or self.iterations == "auto", "folds"),
            (self.iterations == "auto", "max_iterations"),
            ("pc" in kinds, "pc_components pc_share"),
            ("wpc" in kinds, "wpc_k wpc_rank"),
            (bool(kinds & {"pc", "wpc"}), "pc_basis pc_target"),
            (self.method == "fuzzy", "fuzzy_min_count fuzzy_solver"),
            (self.space == "model", "mllr_use_regtree"),
        ]
        unused = [name for used, names in uses if not used for name in names.split()]
        return [n.replace("_", "-") for n in unused if getattr(self, n) != getattr(Options, n)]

    def _refuse_unused(self) -> None:
        """Options that show that another method was meant."""
        classic = METHOD_NAMES[1:]
        users = {
            "prior": ("auto",),
            "structure": ("structured", "pc", "wpc", "fuzzy"),
            "min_counts": ("mdl", "mdl-average"),
            "fuzzy_weights": ("fuzzy",),
            "tying": classic,
            "min_gaussians": classic,
            "criterion": classic,
            "mllr_use_regtree": classic,
        }
        for name, methods in users.items():
            if self.method not in methods and getattr(self, name) != getattr(Options, name):
                raise KaldiMllrError(
                    f"--{name.replace('_', '-')} has no meaning for --method={self.method}.\n"
                    f"Drop it, or use --method={'|'.join(methods)}."
                )
        if self.fuzzy_weights and (self.tying != "threshold" or not self.mllr_use_regtree):
            raise KaldiMllrError(
                "--fuzzy-weights bring their own tying.\nDrop --tying and --mllr-use-regtree."
            )
        if self.space == "model":
            return
        for name, allowed in [
            ("method", METHOD_NAMES[:5]),
            ("tying", ("threshold",)),
            ("criterion", ("likelihood",)),
        ]:
            if getattr(self, name) not in allowed:
                raise KaldiMllrError(
                    f"--{name}={getattr(self, name)} has no feature-space form.\n"
                    f"Use --space=model, or --{name}={'|'.join(allowed)}."
                )


def same_option(name: str) -> Any:
    """For another group that takes one of these options with the same meaning."""
    spec = next(spec for spec in fields(Options) if spec.name == name)
    return field(default=spec.default, metadata=spec.metadata)
