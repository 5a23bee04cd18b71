"""From Kaldi's tables to checked speakers, one at a time."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from ..base.affine import compose, invert
from ..base.arrays import Array
from ..base.options import OptionGroup, option
from ..base.spool import Spool
from ..errors import KaldiMllrError
from ..estimators.adaptation import Adaptation
from ..estimators.utterance import Utterance
from ..gmm.model import Model
from ..gmm.posteriors import Posteriors
from .checks import UtteranceChecker, check_same_shape, checked_transform
from .fst import GRAPHS
from .matrix import MATRICES
from .model import GMMS
from .posteriors import POSTERIORS
from .speaker import Speaker
from .specifiers import parse_rspecifier
from .stream import encode
from .tables import open_table
from .text import read_spk2utt

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class TableOptions(OptionGroup):
    """What Kaldi's tables hold, and which further ones to read."""

    spk2utt: str | None = option(
        None,
        "Speakers and their utterances, as in ark:data/test/spk2utt. Without it, each utterance "
        "is a speaker.",
    )
    post_type: str = option("post", "What the posteriors' table holds.", tuple(POSTERIORS))
    graphs: str | None = option(
        None, "Rspecifier of training graphs to realign with, from compile-train-graphs."
    )
    initial: str | None = option(
        None,
        "Rspecifier of an earlier pass's --write-gmms, or of its matrices in feature space. The "
        "Gaussians' posteriors are computed with it. The result still adapts the original model.",
    )
    compose: str | None = option(
        None, "Feature space: rspecifier of transforms already applied to the features."
    )


def speaker_list(rspecifier: str) -> dict[str, list[str]]:
    """Each speaker's utterances, from an rspecifier or a plain file name."""
    head = rspecifier.partition(":")[0].split(",")
    if "scp" in head:
        raise KaldiMllrError(f"--spk2utt={rspecifier} is not an archive.\nWrite ark: for scp:.")
    return read_spk2utt(parse_rspecifier(rspecifier).name if "ark" in head else rspecifier)


@contextlib.contextmanager
def _earlier_passes(
    options: TableOptions, model: Model, space: str
) -> Iterator[Callable[[Speaker], Speaker]]:
    """Yield a function that gives a speaker what ``--initial`` and ``--compose`` hold."""
    if options.compose and space != "feature":
        raise KaldiMllrError("--compose joins feature transforms.\nAdd --space=feature.")
    with contextlib.ExitStack() as stack:
        gmms = matrices = earlier = None
        if options.initial and space == "model":
            gmms = stack.enter_context(open_table(options.initial, GMMS))
        elif options.initial:
            matrices = stack.enter_context(open_table(options.initial, MATRICES))
        if options.compose:
            earlier = stack.enter_context(open_table(options.compose, MATRICES))

        def complete(speaker: Speaker) -> Speaker:
            key, dim, initial, before = speaker.key, model.gmms.dim, None, None
            if earlier:
                before = checked_transform(earlier.get(key), key, dim, str(options.compose))
            if gmms and (adapted := gmms.get(key)):
                what = f'"{key}" in {options.initial}'
                initial = Adaptation(refined=check_same_shape(adapted, model.gmms, what))
            elif matrices and (matrix := matrices.get(key)) is not None:
                matrix = checked_transform(matrix, key, dim, str(options.initial))
                # An earlier pass wrote its matrix composed, and the features have had that part.
                matrix = matrix if before is None else compose(matrix, invert(before))
                initial = Adaptation(feature_transform=matrix)
            elif options.initial:
                log.warning('"%s" is not in %s: starting unadapted', key, options.initial)
            return replace(speaker, initial=initial, applied_transform=before)

        yield complete


def for_scoring(key: str, features: Array, post: Posteriors | None, source: str) -> Posteriors:
    """An utterance that was not decoded is scored all the same."""
    if post is None:
        return Posteriors.unknown(len(features))
    if post.num_frames != len(features):
        raise KaldiMllrError(
            f'"{key}" has {len(features)} frames of features, and {post.num_frames} in {source}.\n'
            "Give lattices or posteriors that were made from these features."
        )
    return post


def table_speakers(
    checker: UtteranceChecker,
    feats: str,
    posts: str | None,
    options: TableOptions,
    space: str = "model",
    scoring: bool = False,
    with_lattice_pdfs: bool = False,
) -> Iterator[Speaker]:
    """Each speaker in turn, from rspecifiers of features and posteriors.

    For ``scoring``, utterances without posteriors are kept, and lattices' are made compact.
    """
    speakers = speaker_list(options.spk2utt) if options.spk2utt else None
    wanted = {key for keys in speakers.values() for key in keys} if speakers else None
    pdf_of, form = checker.model.transitions.pdf_of, POSTERIORS[options.post_type]
    with contextlib.ExitStack() as stack:
        features = stack.enter_context(open_table(feats, MATRICES, wanted))
        posteriors = stack.enter_context(open_table(posts, form, wanted)) if posts else None
        graphs = stack.enter_context(open_table(options.graphs, GRAPHS)) if options.graphs else None
        complete = stack.enter_context(_earlier_passes(options, checker.model, space))

        def load(speaker: str, key: str, matrix: Array | None) -> Utterance | None:
            graph = graphs.get(key) if graphs else None
            post = posteriors.get(key) if posteriors else None
            if scoring and matrix is not None:
                post = for_scoring(key, matrix, post, str(posts))
            utterance = checker.utterance(key, matrix, post, graph, (feats, posts or ""))
            if utterance and scoring and options.post_type != "ali":
                utterance = utterance.from_lattice(pdf_of, with_lattice_pdfs)
            return utterance and replace(utterance, speaker=speaker)

        if speakers is None:
            for key, matrix in features:
                yield complete(Speaker(key, Spool(filter(None, [load(key, key, matrix)]))))
        for speaker, keys in (speakers or {}).items():
            # Sorted, so that the order within a line of spk2utt cannot change a result.
            loaded = (load(speaker, key, features.get(key)) for key in sorted(keys, key=encode))
            yield complete(Speaker(speaker, Spool(filter(None, loaded))))
    checker.finish()
