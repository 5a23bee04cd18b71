"""From the options to the structures that a method estimates."""

from ..base.options import number_list
from ..errors import KaldiMllrError
from .method import MethodInputs
from .pc import Components, PcOptions, WpcOptions, model_scatter
from .structures import COMPONENT_KINDS, Structure, named_mask, structure_names

# Principal components leave about this share of the parameters in effect.
_PC_COUNT_SHARE = 1 / 3


def _for_each(text: str | None, flag: str, count: int) -> list[int | None]:
    values: list[int | None] = list(number_list(text, flag, "150,300,550,1500")) or [None]
    if len(values) not in (1, count):
        raise KaldiMllrError(
            f"--{flag} has {len(values)} numbers for {count} structures.\n"
            "Give one number, or one for each of --candidates."
        )
    return values * (count // len(values))


def _components(plain: Structure, kind: str, inputs: MethodInputs) -> Components:
    if not plain.mask[:, -1].all() or not plain.mask[:, :-1].any():
        raise KaldiMllrError(
            f"{kind} needs a structure with a free matrix and every bias free.\n"
            "Use --structure=full or blocks-N."
        )
    pc, wpc = inputs.options(PcOptions), inputs.options(WpcOptions)
    return Components(
        kind if plain.name == "full" else f"{kind} {plain.name}",
        plain.mask,
        plain.min_count,
        plain.min_gaussians,
        weighted=kind == "wpc",
        towards_identity=pc.pc_target == "identity",
        model_basis=pc.pc_basis == "model",
        model_gram=model_scatter(inputs.context.gmms),
        components=pc.pc_components,
        share=pc.pc_share,
        k=wpc.wpc_k,
        rank=wpc.wpc_rank,
    )


def make_structures(inputs: MethodInputs, components: str = "") -> list[Structure]:
    """``components`` is "pc" or "wpc", to regress on principal components within the mask."""
    values, dim = inputs.values, inputs.context.gmms.dim
    names, structures = structure_names(values), list[Structure]()
    counts = _for_each(values.get("min_counts"), "min-counts", len(names))
    gaussians = _for_each(values["min_gaussians"], "min-gaussians", len(names))
    for name, own_count, min_gaussians in zip(names, counts, gaussians, strict=True):
        kind = components
        if name in COMPONENT_KINDS and ("candidates" in values or name == components):
            name, kind = "full", name
        mask = inputs.files.masks[name] if name in inputs.files.masks else named_mask(name, dim)
        min_count = own_count if values["mllr_min_count"] is None else values["mllr_min_count"]
        if min_count is None and values["tying"] == "cv":
            # Held-out speech decides in place of a threshold (Gales, section 5.1).
            min_count = 0
        elif min_count is None:
            min_count = float(mask.sum()) * (_PC_COUNT_SHARE if kind else 1)
        if min_gaussians is None:
            kept = values["pc_components"] if kind == "pc" else None
            min_gaussians = min(int(mask.sum(axis=1).max()), (kept or dim) + 1)
        plain = Structure(name, mask, min_count, min_gaussians)
        structures.append(_components(plain, kind, inputs) if kind else plain)
    return structures
