"""What the model and each of its rivals predict for a fold. All get the same weights, link and offset."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tensorreg.estimator.base import TensorEstimator, choices
from tensorreg.evaluation.flat import flat_features
from tensorreg.evaluation.folds import Fold
from tensorreg.evaluation.steps import Result
from tensorreg.inference.covariates import smooth_terms, whiten, with_average_levels
from tensorreg.inference.permuting.held_out import centred
from tensorreg.inference.study import Study
from tensorreg.labels.labels import take_samples
from tensorreg.samples import Samples
from tensorreg.targets.base import Columns, Target

Predicted = tuple[Columns, np.ndarray]  # of a fold's held-out samples: the columns, and the output


def fit_fold(study: Study, fold: Fold, with_fitted: bool) -> Result:
    """A fold's own model: its columns, what it chose, and if asked its output for its training samples."""
    model, target = study.fit(fold.train), study.target
    result: Result = {"columns": target.columns(*study.applied(model, fold.train, fold.test))}
    if np.isnan(target.output(result["columns"])).any():
        raise ValueError(f"{type(study.estimator).__name__} predicts NaN for held-out samples.")
    reduced = model._variants() if isinstance(model, TensorEstimator) else {}
    rows = np.r_[fold.test, fold.train] if with_fitted else fold.test
    for name, each in reduced.items():
        output = target.output(target.columns(*study.applied(each, fold.train, rows)))
        result.setdefault("variants", {})[name] = output
    if with_fitted:
        result["fitted"] = target.output(target.columns(*study.applied(model, fold.train, fold.train)))
    return result | {"chosen": choices(model)}


def from_result(target: Target, result: Result, pooled: bool) -> Predicted:
    output = target.output(result["columns"])
    return result["columns"], centred(output, result["fitted"]) if pooled else output


def variant_of(target: Target, result: Result, name: str, fold: Fold, pooled: bool) -> Predicted:
    output, fitted = np.split(result["variants"][name], [len(fold.test)])
    return target.columns_of(output), centred(output, fitted) if pooled else output


def with_shuffled_x(study: Study, fold: Fold, seed: int) -> Study:
    """The study with X dealt out at random, in which the estimator can learn from the covariates alone."""
    rng, order = np.random.default_rng([seed, fold.repeat, fold.number]), np.arange(len(study.covariates))
    for rows in (fold.train, fold.test):
        order[rows] = rng.permutation(rows)
    return replace(study, X=take_samples(study.X, order))


def fit_flat(study: Study, arrays: Sequence[Samples], fold: Fold) -> Result:
    """The columns of the flat ridge, and its mean output for the training samples."""
    fixed = whiten(with_average_levels(study.covariates, fold.train), fold.train)
    output = study.target.flat(flat_features(arrays, fold.train), fixed, fold.train)
    return study.target.columns_of(output[fold.test], False) | {"level": output[fold.train].mean(0)}


def from_flat(target: Target, result: Result, pooled: bool) -> Predicted:
    columns = {name: values for name, values in result.items() if name != "level"}
    return columns, target.output(columns) - (result["level"] if pooled else 0)


def without_x(study: Study, fold: Fold, pooled: bool, fitted: np.ndarray | None) -> dict[str, Predicted]:
    """The regressions that never see X, by name.

    "chance" has no covariates, and "linear" has them as they are. "smooth" adds the curves that y follows.
    "distilled" adds the curves that the model's own `fitted` output follows: X can trace a curve of age more
    cleanly than a noisy y shows it, and that is no information beyond age.
    """
    target, train = study.target, fold.train
    table = with_average_levels(study.covariates, train)

    def regress(*parts: np.ndarray) -> np.ndarray:
        design = whiten(np.hstack(parts), train)
        return target.regress(design, target.values[None], target.weights[None], train)[0]

    outputs = {"chance": regress(table[:, :0])}
    if table.size:
        outputs["linear"] = regress(table)
        if (curves := smooth_terms(table, target.residuals(outputs["linear"], train), train)).size:
            outputs["smooth"] = regress(table, curves)
    if table.size and fitted is not None:
        own = np.zeros((len(table), fitted.shape[1]))
        own[train] = np.where(fitted > -1e20, fitted, 0)  # a class that the fold lacks
        if (curves := smooth_terms(table, own, train)).size:
            basis = whiten(np.hstack([table, curves]), train)
            traced = basis @ (basis[train].T @ own[train])
            outputs["distilled"] = regress(table, traced)
    return {
        name: (
            target.columns_of(output[fold.test]),
            centred(output[fold.test], output[train]) if pooled else output[fold.test],
        )
        for name, output in outputs.items()
    }
