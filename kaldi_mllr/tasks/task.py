"""What decoding and aligning share: from one speaker's features to times and transforms."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from ..acoustic.front_end import FrontEnd
from ..adapt.estimator import SpeakerAdapter
from ..adapt.folder_defaults import with_folder_prior
from ..base.arrays import Array
from ..base.spool import Spool
from ..corpus.folders import first_pass_start
from ..io.exp_dir import ExpDir
from ..methods.options import Options
from ..regtree.build import make_tree
from ..speaker.adaptation import Adaptation
from ..speaker.transcript import Transcript
from ..speaker.utterance import Utterance


@dataclass(frozen=True, eq=False)
class Speech:
    """One speaker's ``utterances``. By key: the lengths in ``seconds`` where they are known, and
    the ``texts`` as they were typed."""

    utterances: Spool[Utterance]
    seconds: Mapping[str, float]
    texts: Mapping[str, str]


@dataclass(eq=False)
class SpeakerResult:
    """All but ``adaptation`` and the counts of ``unknown`` words are by utterance.

    ``failed`` says why an utterance has no transcript. Decoding gives the ``unadapted`` words too,
    and aligning each utterance's ``misfit``.
    """

    adaptation: Adaptation
    transcripts: dict[str, Transcript] = field(default_factory=dict)
    alignments: dict[str, Array] = field(default_factory=dict)
    failed: dict[str, str] = field(default_factory=dict)
    unadapted: dict[str, list[str]] = field(default_factory=dict)
    misfit: dict[str, float] = field(default_factory=dict)
    unknown: Counter[str] = field(default_factory=Counter)


class Transcriber:
    """``start`` holds the model for speech that has not been adapted to, if that is another."""

    def __init__(
        self, exp: ExpDir, front_end: FrontEnd, options: Options, regtree: str | None
    ) -> None:
        self.exp, self.front_end, self.workers = exp, front_end, 1
        gmms = exp.model.gmms
        # A feature transform needs no regression tree, so none is read or built.
        tree = make_tree(exp.model, 1) if options.space == "feature" else regtree
        self.adapter = SpeakerAdapter.for_folder(exp, tree, with_folder_prior(exp, gmms, options))
        self.start = first_pass_start(exp, False, None)

    def __call__(self, speech: Speech) -> SpeakerResult:
        raise NotImplementedError
