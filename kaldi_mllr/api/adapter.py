"""Adapting from arrays, or from a recipe's folders."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..adapt.model import OpenedModel
from ..adapt.one_pass import PassAdapter
from ..adapt.runner import Run
from ..adapt.schedule import FoldOptions, PassOptions
from ..base.arguments import as_kind, as_path, public, with_options
from ..base.arrays import Array
from ..base.portable import Portable, keeps_arguments
from ..base.spool import Spool
from ..errors import KaldiMllrError
from ..estimators.adaptation import Adaptation
from ..estimators.options import Options
from ..estimators.utterance import Utterance
from ..gmm.model import Gmms, Model
from ..gmm.posteriors import Posteriors
from ..gmm.regtree import RegressionTree
from ..kaldi import model as model_io
from ..kaldi.checks import UtteranceChecker, check_same_shape
from ..kaldi.files import FileName
from ..kaldi.folders.exp_dir import ExpDir
from ..kaldi.tables import table_writer
from ..kaldi.transforms import check_transforms
from .tables import Adaptations, named

Pairs = Iterable[tuple[Array, Array | Posteriors]]


def _as_pairs(utterances: Any) -> Iterable[object]:
    """A mapping stands for its values, and one bare pair for a list of it."""
    if isinstance(utterances, Mapping):
        return utterances.values()
    is_pair = isinstance(utterances, tuple | list) and len(utterances) == 2
    if is_pair and getattr(utterances[0], "ndim", 0) == 2:
        return [utterances]
    return utterances if isinstance(utterances, Iterable) else [utterances]


def _are_in_order(frames: Array, count: int) -> bool:
    return not len(frames) or bool((np.diff(frames, prepend=0, append=count - 1) >= 0).all())


def _as_utterance(number: int, pair: Any) -> tuple[Array, Posteriors]:
    with contextlib.suppress(TypeError, ValueError):
        features, post = pair
        features = np.asarray(features)
        if not isinstance(post, Posteriors):
            post = Posteriors.from_alignment(np.atleast_1d(post))
        frames, ids, weights = (np.asarray(part) for part in (post.frames, post.ids, post.weights))
        if (
            features.ndim == 2
            and features.dtype.kind in "fiu"
            and frames.shape == ids.shape == weights.shape == (ids.size,)
            and {frames.dtype.kind, ids.dtype.kind} <= set("iu")
            and _are_in_order(frames.astype(np.int64), post.num_frames)
        ):
            frames, ids = frames.astype(np.int64), ids.astype(np.int64)
            return features, replace(post, frames=frames, ids=ids, weights=weights.astype("f4"))
    raise KaldiMllrError(
        f"utterance {number} is not a matrix and a vector of whole numbers.\n"
        "Give a list of pairs: (frames, dim) features, and one transition-id for each frame or "
        "Posteriors in order of their frames."
    )


def _adaptations(run: Run) -> Iterator[tuple[str, Adaptation]]:
    with run:
        yield from ((result.key, result.adaptation) for result in run)
    run.check_some_used()


class Adapter(Portable):
    """Adapts one model to speakers, each independently of the others.

    Parameters
    ----------
    model : Model or path
        The model, or a file such as ``final.mdl``.
    tree : RegressionTree or path, optional
        Without one, a tree is made from the model.
    **options
        The estimation options of ``kaldi-mllr est``, such as ``method`` and ``space``.

    Examples
    --------
    >>> features = dict(km.read_features("ark:tables/feats.ark"))
    >>> posteriors = dict(km.read_posteriors("ark:tables/post.ark"))
    >>> adapter = km.Adapter("exp/tri1/final.mdl")
    >>> adapter.adapt((features[k], posteriors[k]) for k in features if "f2" in k).is_adapted
    True
    """

    @with_options(Options)
    @keeps_arguments
    @public
    def __init__(
        self,
        model: Model | FileName,
        tree: RegressionTree | FileName | None = None,
        **options: Any,
    ) -> None:
        model = model if isinstance(model, Model) else as_path(model, "model")
        tree = tree if tree is None or isinstance(tree, RegressionTree) else as_path(tree, "tree")
        self._options = Options.of(options)
        self._model = OpenedModel(model, self._options, tree)

    @classmethod
    @with_options(Options)
    @keeps_arguments
    @public
    def from_directory(cls, exp_dir: FileName, **options: Any) -> Adapter:
        """Makes an adapter from a model's folder, with its feature pipeline, tree and prior.

        Parameters
        ----------
        exp_dir : path
            A folder such as ``exp/tri1``.

        Returns
        -------
        Adapter
        """
        adapter = cls.__new__(cls)
        exp, adapter._options = ExpDir(as_path(exp_dir, "exp_dir")), Options.of(options)
        # Arrays come as the model expects them, so for a SAT model with their transforms.
        adapter._model = OpenedModel(exp, adapter._options, transformed=True)
        return adapter

    @property
    def model(self) -> Model:
        return self._model.model

    @property
    def tree(self) -> RegressionTree:
        return self._model.tree

    @public
    def adapt(self, utterances: Pairs) -> Adaptation:
        """Adapts to one speaker. A bad utterance is skipped with a warning.

        Parameters
        ----------
        utterances : iterable of pairs
            One speaker's. Each pair has features of shape (frames, dim), as the model expects
            them, and either ``Posteriors`` or one transition-id for each frame.

        Returns
        -------
        Adaptation
        """
        return self._model.adapter.adapt(self._checked(utterances))

    @public
    def scores(self, utterances: Pairs, cv_folds: int = 16) -> Iterator[Array]:
        """Scores each utterance under a model adapted on the others, as ``kaldi-mllr score`` does.

        Parameters
        ----------
        utterances : iterable of pairs
            One speaker's. Each pair has features of shape (frames, dim), as the model expects
            them, and either ``Posteriors`` or one transition-id for each frame.
        cv_folds : int
            The most parts that the speech is divided into.

        Returns
        -------
        iterator of ndarrays of shape (frames, pdfs)
            The log-likelihoods of each utterance.
        """
        speech = self._checked(utterances, skip=False)
        options = replace(self._options, supervised=False)
        source = self._model.exp or self.model
        model = OpenedModel(source, options, self.tree, transformed=True, in_passes=True)
        _, scores = PassAdapter(model, FoldOptions(cv_folds=cv_folds)).scores(speech)
        return (np.concatenate(list(scores.blocks(n, u.features))) for n, u in enumerate(speech))

    def _checked(self, utterances: Pairs, skip: bool = True) -> Spool[Utterance]:
        checker = UtteranceChecker(self.model, self._model.name)

        pairs = enumerate(_as_pairs(utterances))
        checked = (
            checker.utterance(f"utterance {n}", *_as_utterance(n, pair)) for n, pair in pairs
        )
        speech = Spool(filter(None, checked))
        if checker.skipped and not skip:
            raise KaldiMllrError(
                f"{checker.skipped} utterances cannot be scored.\nMend those that the log names."
            )
        return speech

    @public
    def adapt_directory(
        self, data_dir: FileName, ali_dir: FileName, transform_dir: FileName | None = None
    ) -> Iterator[tuple[str, Adaptation]]:
        """Adapts to each speaker of a data folder, for an adapter made by ``from_directory``.

        Parameters
        ----------
        data_dir : path
            A Kaldi data folder, or a folder of recordings.
        ali_dir : path
            A folder of alignments. With a graph's folder instead, no transcripts are needed.
        transform_dir : path, optional
            A folder of fMLLR transforms to apply first.

        Returns
        -------
        iterator of (str, Adaptation)
            Each speaker in turn.
        """
        if (exp := self._model.exp) is None:
            raise KaldiMllrError(
                "this adapter does not know the model's feature pipeline.\n"
                "Make it with Adapter.from_directory."
            )
        # Late, since all else works without the tools for recordings.
        from ..audio.corpus.reader import AudioReader
        from ..audio.recognise.adapt import folder_task, is_graph
        from ..audio.recognise.decoder import DecoderOptions

        data_dir, labels = as_path(data_dir, "data_dir"), as_path(ali_dir, "ali_dir")
        transform_dir = transform_dir and as_path(transform_dir, "transform_dir")
        source = AudioReader(exp, data_dir, None if is_graph(labels) else labels, transform_dir)
        task = folder_task(
            source, labels, self._options, self.tree, PassOptions(), DecoderOptions()
        )
        return _adaptations(Run(task, source))

    def _gmms(self, adaptation: Adaptation) -> Gmms:
        adaptation, what = as_kind(adaptation, Adaptation, "adaptation"), "the adaptation"
        if adaptation.transforms is not None and adaptation.refined is None:
            check_transforms(adaptation.transforms, self.model.gmms, self.tree, what)
        return check_same_shape(self._model.gmms(adaptation), self.model.gmms, what)

    @public
    def adapted_model(self, adaptation: Adaptation) -> Model:
        """Makes the model to decode a speaker with.

        Parameters
        ----------
        adaptation : Adaptation
            What this adapter returned for the speaker.

        Returns
        -------
        Model
        """
        return replace(self.model, gmms=self._gmms(adaptation))

    @public
    def write_gmms(self, wspecifier: str, adaptations: Adaptations) -> None:
        """Writes the table of the speakers' GMMs that ``gmm-latgen-map`` reads.

        Parameters
        ----------
        wspecifier : str
            Where to write, such as ``ark:out.ark``.
        adaptations : dict or iterable of pairs
            Each speaker's name and ``Adaptation``.
        """
        with table_writer(as_path(wspecifier, "wspecifier"), model_io.write_gmms) as put:
            for key, adaptation in named(adaptations):
                put(key, self._gmms(adaptation))
