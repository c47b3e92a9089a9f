"""Tests of clusters and of a population: their error rates, and TFCE beside nilearn's."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import ndimage

import tensorreg
from scripts.benchmarks.harness import Bench, Side, Skip, part
from tensorreg.io import ImageSpace, LabelledArray

_STUDIES = 400


def _smooth(rng: np.random.Generator, count: int, shape: tuple[int, ...]) -> np.ndarray:
    noise = ndimage.gaussian_filter(rng.standard_normal((count, *shape)), (0, *[1.0] * len(shape)))
    return noise / noise.std()


def volumes(rng: np.random.Generator) -> dict[str, Any]:
    """Skewed scans, and an age that acts on both them and y."""
    age = rng.standard_normal(40)
    X = np.exp(_smooth(rng, 40, (8, 8, 6)) / 2) + age[:, None, None, None] * _smooth(rng, 1, (8, 8, 6))
    return {"X": X, "y": age + rng.standard_normal(40), "covariates": age}


def connectomes(rng: np.random.Generator) -> dict[str, Any]:
    """Correlation matrices of 10 cases and 30 controls."""
    return {
        "X": np.stack([np.corrcoef(series) for series in rng.standard_normal((40, 20, 60))]),
        "y": np.arange(40) < 10,
    }


def trials(rng: np.random.Generator) -> dict[str, Any]:
    """12 subjects with 10 to 60 trials, each with an effect of its own. The effects vary about zero."""
    subjects = np.repeat(np.arange(12), rng.integers(10, 61, 12))
    y = rng.permutation(len(subjects)) % 2
    X = _smooth(rng, len(y), (8, 20)) + _smooth(rng, 12, (8, 20))[subjects] * (y[:, None, None] - 0.5)
    return {"X": X, "y": y, "groups": subjects, "population": True}


def _false_findings(design: Callable[..., dict[str, Any]], studies: int, **options: Any) -> float:
    with warnings.catch_warnings(action="ignore"):
        tests = (
            tensorreg.entry_test(
                **design(np.random.default_rng(seed)) | options, n_permutations=39, random_state=seed
            )
            for seed in range(studies)
        )
        return 100 * float(np.mean([test.count()[0] > 0 for test in tests]))


@part
def errors(bench: Bench) -> None:
    """The share of studies without an effect in which anything is found. The bound is 5% and two errors."""
    bound = round(5 + 200 * (0.05 * 0.95 / _STUDIES) ** 0.5, 1)
    for design in (volumes, connectomes, trials):
        for statistic in ("max", "cluster", "tfce"):
            share = _false_findings(design, _STUDIES, statistic=statistic, threshold=0.01)
            bench.figure(f"{design.__name__}, {statistic}", share, "%", at_most=bound)
    bench.figure("trials, without population=True", _false_findings(trials, 40, population=False), "%")


@part
def tfce(bench: Bench) -> None:
    """A whole test of 100 scans with TFCE, against nilearn's permuted_ols."""
    try:
        import nibabel
        from nilearn.maskers import NiftiMasker
        from nilearn.mass_univariate import permuted_ols
    except ImportError as error:
        raise Skip("this needs nilearn") from error
    rng = np.random.default_rng(0)
    shape = (40, 48, 36)
    brain = sum(np.square(grid / (size - 1) * 2 - 1) for grid, size in zip(np.indices(shape), shape)) < 0.84
    y = rng.standard_normal(100)
    X = _smooth(rng, 100, shape) * brain
    X[:, 12:18, 20:26, 14:20] += 0.5 * y[:, None, None, None]
    masker = NiftiMasker(nibabel.Nifti1Image(brain.astype(np.uint8), np.eye(4))).fit()
    space = ImageSpace(shape, (1, 1, 1), affine=np.eye(4))
    scans = LabelledArray(torch.tensor(X, device=bench.device), [None, *"xyz"], [None] * 4, space)
    ours = partial(tensorreg.entry_test, scans, y, statistic="tfce")
    theirs = partial(
        permuted_ols,
        y[:, None],
        X[:, brain],
        masker=masker,
        tfce=True,
        random_state=0,
        n_jobs=torch.get_num_threads(),
    )
    bench.race(
        f"99 permutations of {brain.sum():,} voxels",
        Side(partial(ours, n_permutations=99), warm=partial(ours, n_permutations=2)),
        {"permuted_ols": Side(partial(theirs, n_perm=99), warm=partial(theirs, n_perm=2))},
        speedup=3,
        repeats=1,
    )
    found = ours(n_permutations=2)
    peer = theirs(n_perm=2)
    bench.figure(
        "largest difference in t", np.abs(found.statistics[brain] - peer["t"][0]).max(), at_most=1e-6
    )
    # nilearn sums over 100 heights up to the map's largest, and leaves out the step between them.
    scaled = peer["tfce"][0] * np.abs(peer["t"]).max() / 100
    difference = np.linalg.norm(found.enhanced[brain] - scaled) / np.linalg.norm(scaled)
    bench.figure("difference in TFCE, whose heights differ", 100 * difference, "%", at_most=5)
