"""The jobs that are timed: at the defaults and in float32, with X starting on the host."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone

import tensorreg as tr
from scripts.check_gpu import data, peers

# From a device and the data, a function that gives the numbers to compare. Only the first call is timed.
Work = Callable[..., Callable[[], ArrayLike]]

_COMPARED = 100  # samples, or slices of a tensor
_BRAIN = (91, 109, 91)


@dataclass(frozen=True)
class Job:
    work: Work
    make_data: data.MakeData
    shape: data.Shape
    peer: peers.Peer | None = None
    is_slow: bool = False  # whether the CPU takes from many seconds to minutes


def fitting(model: BaseEstimator) -> Work:
    def work(device: str, X: ArrayLike, *y: ArrayLike) -> Callable[[], ArrayLike]:
        fitted = clone(model).set_params(device=device).fit(X, *y)
        if not y:
            return lambda: fitted.reconstruct()[:_COMPARED]
        return lambda: getattr(fitted, "decision_function", fitted.predict)(X[:_COMPARED])

    return work


def evaluating(model: BaseEstimator) -> Work:
    def work(device: str, X: np.ndarray, y: np.ndarray) -> Callable[[], ArrayLike]:
        result = tr.evaluate(clone(model).set_params(device=device), X, y)
        return lambda: result.predictions["prediction"].to_numpy()

    return work


def _permuting(device: str, X: np.ndarray, y: np.ndarray) -> Callable[[], ArrayLike]:
    result = tr.permutation_test(tr.TensorRidge(device=device), X, y, n_permutations=999)
    return lambda: result.null_scores


def _testing_entries(device: str, X: np.ndarray, y: np.ndarray) -> Callable[[], ArrayLike]:
    result = tr.entry_test(tr.samples.as_samples(X, device), y)
    return lambda: result.null_maxima


def _of_rank(rank: int, gap_share: float = 0.0) -> data.MakeData:
    return partial(data.low_rank, rank=rank, gap_share=gap_share)


JOBS = {
    "job/glm-matrices": Job(fitting(tr.TensorGLM(3)), data.boxes, (1000, 64, 64), peers.cp_regressor(3)),
    "job/glm-volumes": Job(fitting(tr.TensorGLM(2)), data.boxes, (1000, 64, 64, 64), peers.cp_regressor(2)),
    "job/glm-tuned": Job(fitting(tr.TensorGLMCV()), data.boxes, (1000, 64, 64)),
    "job/logistic-tuned": Job(fitting(tr.TensorLogisticRegressionCV()), data.box_classes, (300, 64, 64)),
    "job/surf-matrices": Job(fitting(tr.SURFRegressor()), data.boxes, (1000, 64, 64)),
    "job/surf-volumes": Job(fitting(tr.SURFRegressor()), data.boxes, (500, 32, 32, 32)),
    "job/dwd-tuned": Job(fitting(tr.MultiwayDWDCV()), data.box_classes, (200, 64, 64)),
    "job/parafac-200": Job(fitting(tr.SparseCP(20)), _of_rank(20), (200, 200, 200), peers.parafac(20)),
    "job/parafac-600": Job(fitting(tr.SparseCP(20)), _of_rank(20), (600, 600, 600), peers.parafac(20)),
    "job/parafac-gaps": Job(fitting(tr.SparseCP(10)), _of_rank(10, 0.25), (200, 200, 200)),
    "job/adamax": Job(fitting(tr.SparseCP(10, solver="adamax")), _of_rank(10), (200, 200, 200)),
    "job/parafac-tuned": Job(fitting(tr.SparseCPCV()), _of_rank(5), (100, 100, 100)),
    "job/ridge-small": Job(fitting(tr.TensorRidge()), data.smooth, (200, 64, 64)),
    "job/ridge-tall": Job(fitting(tr.TensorRidge()), data.smooth, (10_000, 32, 32)),
    "job/ensemble": Job(fitting(tr.TensorEnsembleRegressor()), data.boxes, (1000, 64, 256)),
    "job/auto-evaluated": Job(evaluating(tr.AutoTensorRegressor()), data.smooth, (200, 64, 64)),
    "job/ridge-permuted": Job(_permuting, data.smooth, (200, 64, 64)),
    "job/ridge-brains": Job(fitting(tr.TensorRidge()), data.smooth, (1000, *_BRAIN), peers.GRAM_MATRIX, True),
    "job/auto-brains": Job(
        fitting(tr.AutoTensorRegressor()), data.smooth, (1000, *_BRAIN), peers.KERNEL_RIDGE, True
    ),
    "job/ridge-brains-evaluated": Job(evaluating(tr.TensorRidge()), data.smooth, (1000, *_BRAIN), None, True),
    "job/entry-test-brains": Job(_testing_entries, data.boxes, (300, *_BRAIN)),
}
