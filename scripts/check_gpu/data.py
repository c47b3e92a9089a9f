"""Seeded data with a clear signal, so that rounding cannot lead two devices to different optima."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, reduce

import numpy as np

Shape = tuple[int, ...]
Data = tuple[np.ndarray, ...]  # the arguments of `fit`
MakeData = Callable[[Shape], Data]

_STREAMS = 16  # of random numbers, which are drawn in parallel


@lru_cache(1)  # neighbouring jobs share their X, and a thousand brains take 3.6 GB
def white_noise(shape: Shape) -> np.ndarray:
    """Standard normal entries in float32. Callers share the array, and must not write to it."""
    noise = np.empty(shape, np.float32)

    def draw(seed: int, part: np.ndarray) -> None:
        np.random.default_rng(seed).standard_normal(dtype=np.float32, out=part)

    with ThreadPoolExecutor() as pool:
        list(pool.map(draw, range(_STREAMS), np.array_split(noise.reshape(-1), _STREAMS)))
    return noise


def _two_boxes(shape: Shape) -> np.ndarray:
    quarters = [4 * np.arange(size) // size for size in shape]
    first, second = (reduce(np.multiply.outer, [quarter == box for quarter in quarters]) for box in (0, 2))
    return (2 * first + second).astype(np.float32)


def _regression(shape: Shape, coef: np.ndarray) -> Data:
    X = white_noise(shape)
    unit_coef = (coef / np.linalg.norm(coef)).astype(np.float32)
    noise = 0.1 * np.random.default_rng(_STREAMS).standard_normal(len(X))
    return X, X.reshape(len(X), -1) @ unit_coef.ravel() + noise


def boxes(shape: Shape) -> Data:
    """y follows two boxes of entries."""
    return _regression(shape, _two_boxes(shape[1:]))


def box_classes(shape: Shape) -> Data:
    X, y = boxes(shape)
    return X, y > 0


def box_survival(shape: Shape) -> Data:
    """A quarter of the times are censored."""
    X, risk = boxes(shape)
    records = np.empty(len(X), [("event", bool), ("time", float)])
    records["event"] = np.arange(len(X)) % 4 > 0
    records["time"] = np.random.default_rng(0).exponential(np.exp(-risk))
    return X, records


def smooth(shape: Shape) -> Data:
    """y follows a coefficient that is one arch along each mode."""
    arches = [np.sin(np.pi * (np.arange(size) + 0.5) / size) for size in shape[1:]]
    return _regression(shape, reduce(np.multiply.outer, arches))


def noisy_boxes(shape: Shape) -> Data:
    """A tensor to decompose, with two sparse components."""
    return (white_noise(shape) + 3 * _two_boxes(shape),)


def gapped_boxes(shape: Shape) -> Data:
    return (with_gaps(noisy_boxes(shape)[0], 0.2),)


def box_counts(shape: Shape) -> Data:
    """Mostly zeros, with two boxes of higher rates."""
    return (np.random.default_rng(0).poisson(2 * _two_boxes(shape)),)


def coupled_boxes(shape: Shape) -> tuple[dict[str, np.ndarray]]:
    """A tensor and a matrix with the same two groups of samples."""
    return ({"tensor": gapped_boxes(shape)[0], "matrix": noisy_boxes(shape[:2])[0]},)


def shifted_peaks(shape: Shape) -> Data:
    """Runs of two peaks that shift together along the rows."""
    rng = np.random.default_rng(_STREAMS)
    runs, rows, columns = shape
    places = np.linspace(0, 1, rows)[:, None] - rng.uniform(-0.1, 0.1, (runs, 1, 1)) - [0.45, 0.55]
    profiles = np.exp(-np.square(places / 0.08)) * rng.uniform(1, 4, (runs, 1, 2))
    return (profiles @ rng.standard_normal((2, columns)) + 0.05 * white_noise(shape),)


def low_rank(shape: Shape, rank: int, gap_share: float = 0.0) -> Data:
    """A tensor of three modes to decompose, with Gaussian factors."""
    rng = np.random.default_rng(_STREAMS)
    first, second, third = (rng.standard_normal((size, rank), np.float32) for size in shape)
    tensor = (first[:, None] * second).reshape(-1, rank) @ third.T
    tensor = tensor.reshape(shape) + 0.3 * white_noise(shape)
    return (with_gaps(tensor, gap_share) if gap_share else tensor,)


def with_gaps(X: np.ndarray, share: float) -> np.ndarray:
    return np.where(np.random.default_rng(0).random(X.shape) < share, np.nan, X)
