"""Whether a model's held-out predictions go with what the covariates leave of y."""

import numpy as np
from scipy import stats

from tensorreg.evaluation.claims.residuals import Residuals, tamed
from tensorreg.inference.covariates import whiten
from tensorreg.inference.outer.folds import Plan
from tensorreg.inference.outer.predict import HeldOut
from tensorreg.study.study import Study

_FEWEST_TO_CENTRE = 4  # the units that a fold must hold out to be centred on them


def own_parts(study: Study, plan: Plan, held_out: HeldOut, adjusted: bool) -> np.ndarray:
    """Each sample's output, (n, k), less its fold's level and, if `adjusted`, its slopes on the covariates.

    Those were fitted to the other samples, so they run against the held-out residuals and would hide an
    effect. A sample that was never held out has 0, and one that was held out several times has the sum.
    """
    total = np.zeros((study.n, held_out.output.shape[1]))
    for fold, prediction in zip(plan.folds, held_out.folds):
        part = _finite(prediction.output)
        if prediction.fitted is not None:
            fitted = _finite(prediction.fitted)
            part = part - fitted.mean(0)
            if adjusted and len(fitted) == len(fold.train):
                design = whiten(study.covariates.seen_from(fold.train), fold.train)
                part = part - design[fold.test] @ (design[fold.train].T @ fitted) / len(fitted)
        elif len(np.unique(study.units[fold.test])) >= _FEWEST_TO_CENTRE:
            part = part - part.mean(0)
        total[fold.test] += part
    # What is left of a model that does not use X is rounding.
    return total * (total.std(0) > 1e-5 * _finite(held_out.output).std(0))


def _finite(output: np.ndarray) -> np.ndarray:
    """A class that a fold lacks has a hugely negative score, which says nothing of the samples."""
    return np.where(np.abs(output) < 1e20, output, 0)


def prediction_z(parts: np.ndarray, residuals: Residuals, shares_scale: bool) -> float:
    """The t statistic of the units' products of parts and residuals, as the normal deviate of its p-value.

    Unless the columns share a scale, as the log odds of classes do, each is measured by its own residuals.
    """
    if parts.shape != residuals.values.shape or residuals.unit_count < 3:
        return 0.0
    parts = residuals.freed(tamed(parts))
    if not shares_scale:
        parts = parts / np.linalg.norm(parts, axis=0).clip(1e-300)
    sums = np.bincount(residuals.units, (parts * residuals.values).sum(1))
    error = sums.std(ddof=1) / len(sums) ** 0.5
    if not error > 0:
        return 0.0
    return float(stats.norm.isf(stats.t.sf(sums.mean() / error, len(sums) - 1).clip(1e-300, 1 - 1e-16)))
