"""The options as types, for editors. A test keeps the lists in step with the option groups."""

from collections.abc import Sequence
from typing import Literal, TypedDict

from ..estimators.user_method import MethodFunction
from ..kaldi.files import FileName


class Keywords(TypedDict, total=False):
    method: str | MethodFunction
    space: Literal["model", "feature"]
    lda_matrix: FileName | None
    supervised: bool | None
    exact_transcripts: bool
    silence_phones: str | Sequence[int] | None
    silence_weight: float | None
    iterations: int | str
    max_iterations: int
    folds: int
    mllr_min_count: float | None
    fmllr_method: str | None
    prior: FileName | None
    cross_validated: bool
    for_training: bool
    tying: Literal["threshold", "fixed", "cv"]
    level: int
    min_gaussians: str | int | Sequence[int] | None
    mllr_use_regtree: bool
    criterion: Literal["likelihood", "least-squares"]
    structure: str | None
    candidates: str | Sequence[str]
    min_counts: str | int | Sequence[int] | None
    mdl_data: Literal["stats", "frames"]
    pc_basis: Literal["model", "speaker"]
    pc_target: Literal["identity", "zero"]
    pc_components: int | None
    pc_share: float | None
    wpc_k: float | None
    wpc_rank: float | None
    eta: float
    fuzzy_weights: FileName | None
    fuzzy_min_count: float
    fuzzy_solver: Literal["joint", "alternate"]


class SearchKeywords(TypedDict, total=False):
    acoustic_scale: float
    beam: float
    max_active: int
    only_sentences: bool


class SpeakerKeywords(TypedDict, total=False):
    find_speakers: bool
    enrolled: FileName | None
    keep_learning: bool


class RecogniserKeywords(Keywords, SearchKeywords, SpeakerKeywords, total=False):
    cv_folds: int
    descend: bool
    passes: int | None
    lexicon: FileName | None


class AlignerKeywords(Keywords, SpeakerKeywords, total=False):
    passes: int | None
    beam: float
    boundaries: Literal["refined", "posterior", "frames"] | None


class CorpusKeywords(TypedDict, total=False):
    mfcc_config: FileName | None
    pitch_config: FileName | None
    encoding: str
    phone_map: FileName | None
    transcripts: FileName | None
    tiers: str | Sequence[str] | None
    speaker_characters: int | None
