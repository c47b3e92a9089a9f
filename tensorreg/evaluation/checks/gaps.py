"""Whether the pattern of a data set's gaps predicts the target, whatever was measured."""

import warnings

import numpy as np

from tensorreg.evaluation.steps import Result, Steps
from tensorreg.inference.permutation import permutation_test
from tensorreg.labels.outputs import to_numpy
from tensorreg.models.ridge.estimators import TensorRidge, TensorRidgeClassifier
from tensorreg.runtime.memory import batches, budget
from tensorreg.samples import Samples
from tensorreg.samples.mapped import gathered
from tensorreg.study.study import Study

_MOST_CELLS = 2e7  # beyond this many, single entries are not told apart
_PERMUTATIONS = 499
_LEVEL = 0.01
_MOST_SAMPLES = 1000


def gaps_pvalue(study: Study, samples: Samples, seed: int, steps: Steps) -> float | None:
    """A permutation test of a ridge on that pattern. It warns if the pattern predicts."""
    outcome = study.outcome
    classes = outcome.kind == "classes"

    def test() -> Result:
        # The ridge batches permutations only of a moderate number of samples, all different and unweighted.
        rng = np.random.default_rng(seed)
        rows = study.used[np.sort(rng.permutation(len(study.used))[:_MOST_SAMPLES])]
        features = gap_features(samples, rows)
        if not features.size:
            return {}
        features += 1e-3 * features.std() * rng.standard_normal(features.shape)
        model = (TensorRidgeClassifier if classes else TensorRidge)("independent", standardize=False)
        groups = None if study.groups is None else study.groups[rows]
        try:
            with warnings.catch_warnings(action="ignore"):  # they would seem to be about the user's model
                y = outcome.as_one_column()[rows]
                result = permutation_test(model, features, y, None, groups, _PERMUTATIONS, random_state=seed)
        except ValueError as error:  # which must not cost the scores
            warnings.warn(f"The pattern of gaps is not tested, as that failed: {error}", stacklevel=1)
            return {}
        return {"pvalue": result.pvalue, "score": result.score}

    found = steps.step("gaps", "test of the gaps' pattern", test)
    if found and found["pvalue"] <= _LEVEL:
        score = f"{'AUC' if classes else 'R²'} {found['score']:.2f}"
        steps.warn(
            f"The pattern of gaps alone predicts the target (held-out {score}, p = {found['pvalue']:.2g}). "
            "The model may have learnt which values are missing rather than what was measured."
        )
    return found.get("pvalue")


def gap_features(samples: Samples, rows: np.ndarray) -> np.ndarray:
    """How many entries each of these samples lacks in all and at each index of each mode, and which.

    Each of these views gets the same total variance, so the many single entries do not drown the count.
    """
    modes, entries = range(1, len(samples.shape)), samples.sample_size
    kept = {(), *((mode,) for mode in modes), *([tuple(modes)] if len(rows) * entries <= _MOST_CELLS else [])}
    views: dict[tuple[int, ...], list[np.ndarray]] = {axes: [] for axes in sorted(kept)}
    for run in batches(len(rows), 8 * entries, budget() // 4):
        absent = ~to_numpy(gathered(samples.select(rows[run])).isfinite())
        for axes, parts in views.items():
            parts.append(absent.sum(tuple(set(modes) - set(axes))).reshape(len(absent), -1))
    varying = [view[:, np.ptp(view, axis=0) > 0] for view in map(np.vstack, views.values())]
    scaled = [(view - view.mean(0)) / np.sqrt(view.var(0).sum()) for view in varying if view.size]
    return np.hstack([np.empty((len(rows), 0)), *scaled])
