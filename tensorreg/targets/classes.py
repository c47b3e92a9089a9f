"""Class labels."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from scipy.special import expit, log_softmax, softmax

from tensorreg.estimator.inputs import apply_class_weight
from tensorreg.labels.names import listing
from tensorreg.labels.outputs import to_numpy
from tensorreg.objectives.families import make_family
from tensorreg.targets.base import Columns, Target, Trade
from tensorreg.targets.regression import fit_glm, fit_glm_ridge, fit_ridge
from tensorreg.targets.scores import area, mean, mean_of_defined, recall

_UNSEEN = -1e30  # the score of a class that the training samples lack
_LEAST_PAIRED = 0.75  # the share of a class that must meet another class in its fold


@dataclass(frozen=True, eq=False)
class Classes(Target):
    """The output is the score of `classes[1]`, or beyond two classes the log share of each."""

    classes: np.ndarray = field(kw_only=True)
    positive: int = 1  # of two classes, the one that sensitivity is of
    class_weight: Any = None
    link: str = "auto"

    kind: ClassVar[str] = "classes"
    guess: ClassVar[str] = "Guessing"

    @property
    def headline(self) -> str:
        return "auc"

    @property
    def trade(self) -> Trade:
        return "classes"

    @cached_property
    def values(self) -> np.ndarray:
        return np.searchsorted(self.classes, self.y)

    def decode(self, values: np.ndarray) -> np.ndarray:
        return self.classes[values]

    @property
    def strata(self) -> np.ndarray:
        return self.values

    @property
    def is_binary(self) -> bool:
        return len(self.classes) == 2

    @property
    def is_plain(self) -> bool:
        return self.is_binary and self.class_weight is None and self.offset is None

    def columns(self, model: Any, X: Any) -> Columns:
        columns, seen = super().columns(model, X), model.classes_.tolist()
        shares = to_numpy(model.predict_proba(X)) if hasattr(model, "predict_proba") else None
        if hasattr(model, "decision_function") and len(seen) > 1:
            scores = to_numpy(model.decision_function(X))
        else:
            votes = columns["prediction"][:, None] == model.classes_ if shares is None else shares
            scores = np.log(votes.astype(np.float64).clip(1e-300))
        if scores.ndim == 1 and seen == self.classes.tolist():
            columns["score"] = scores
        else:
            scores = self._by_class(seen, scores.T if scores.ndim == 2 else (-scores, scores), -np.inf)
            columns |= self._named("score", np.diff(scores.clip(_UNSEEN)) if self.is_binary else scores)
        if shares is not None:
            columns |= self._named("probability", self._by_class(seen, shares.T, 0.0))
        return columns

    def _by_class(self, seen: list[Any], rows: Any, absent: float) -> np.ndarray:
        known = dict(zip(seen, rows))
        lacking = np.full_like(rows[0], absent)
        return np.column_stack([known.get(name, lacking) for name in self.classes.tolist()])

    def _named(self, what: str, table: np.ndarray) -> Columns:
        names = [what] if table.shape[1] == 1 else [f"{what}_{name}" for name in self.classes.tolist()]
        return dict(zip(names, table.T))

    def stacked(self, columns: Any, what: str) -> np.ndarray | None:
        """The "score" or "probability" of each class, (n, classes), if `columns` have them."""
        names = [f"{what}_{name}" for name in self.classes.tolist()]
        return np.column_stack([columns[name] for name in names]) if names[0] in columns else None

    def output(self, columns: Columns) -> np.ndarray:
        scores = self.stacked(columns, "score")
        if scores is None:
            return columns["score"].astype(np.float64)[:, None]
        return log_softmax(scores.astype(np.float64).clip(_UNSEEN), 1)

    def columns_of(self, output: np.ndarray, calibrated: bool = True) -> Columns:
        scores = np.hstack([0 * output, output]) if self.is_binary else output
        columns = {"prediction": self.classes[scores.argmax(1)], **self._named("score", output)}
        return columns | (self._named("probability", softmax(scores, 1)) if calibrated else {})

    def needs_pooling(self, rows: np.ndarray, folds: np.ndarray) -> bool:
        counts = np.zeros((folds.max() + 1, len(self.classes)))
        np.add.at(counts, (folds, self.values[rows]), 1)
        others, present = counts.sum(1, keepdims=True) - counts, counts.any(0)
        rarer = np.where(counts.sum(0) <= others.sum(0), counts, others)[:, present]
        paired = (rarer * ((counts > 0) & (others > 0))[:, present]).sum(0) / rarer.sum(0).clip(1)
        return bool(paired.mean() < _LEAST_PAIRED)

    def null_spread(self, rows: np.ndarray, units: np.ndarray) -> float:
        """That of Mann and Whitney's statistic. A unit of one class counts once."""
        pairs = np.unique(np.column_stack([units[rows], self.values[rows]]), axis=0)
        alone = len(pairs) == len(np.unique(units[rows]))
        sizes = np.unique(pairs[:, 1] if alone else self.values[rows], return_counts=True)[1]
        variances = (sizes.sum() + 1) / (12 * sizes * (sizes.sum() - sizes).clip(1))
        # Each pair of classes counts in the statistics of both, so their mean varies twice as much.
        return float(np.sqrt(2 * variances.mean() / len(sizes)))

    def statistic(
        self, values: np.ndarray, weights: np.ndarray, outputs: np.ndarray, folds: np.ndarray
    ) -> np.ndarray:
        """Beyond two classes, the mean of each against the rest."""
        outputs = outputs.round(10)  # rounding must not rank samples that a rival treats alike
        if self.is_binary:
            return area(values == 1, weights, outputs[..., 0], folds)
        by_class = enumerate(np.moveaxis(outputs, -1, 0))
        return mean_of_defined([area(values == label, weights, own, folds) for label, own in by_class])

    def other_scores(
        self, rows: np.ndarray, weights: np.ndarray, columns: Columns, folds: np.ndarray
    ) -> dict[str, np.ndarray]:
        y, right = self.values[rows], columns["prediction"] == self.y[rows]
        recalls = recall(right, y, weights, len(self.classes))
        scores = {"accuracy": mean(right, weights), "balanced_accuracy": mean_of_defined(recalls)}
        if self.is_binary:
            scores |= {"sensitivity": recalls[self.positive], "specificity": recalls[1 - self.positive]}
        if (shares := self.stacked(columns, "probability")) is not None:
            errors = np.square(shares - (y[:, None] == np.arange(len(self.classes)))).sum(1)
            scores["brier"] = mean(errors / (2 if self.is_binary else 1), weights)
            own = shares[np.arange(len(y)), y].astype(np.float64)
            scores["log_loss"] = mean(-np.log(own.clip(1e-15)), weights)
        return scores

    def _fit_weights(self, values: np.ndarray, weights: np.ndarray, train: np.ndarray) -> np.ndarray:
        """One row of weights, times the class weights as the training samples give them."""
        balanced = self.class_weight if isinstance(self.class_weight, dict | None) else "balanced"
        seen, codes = np.unique(values[train], return_inverse=True)
        result = weights.copy()
        own = torch.from_numpy(weights[None, train])
        result[train] = apply_class_weight(own, balanced, self.classes[seen], codes)[0].numpy()
        return result

    @property
    def _shift(self) -> np.ndarray:
        return np.zeros((1, len(self.y))) if self.offset is None else self.offset.reshape(len(self.y), -1).T

    def regress(
        self, design: np.ndarray, values: np.ndarray, weights: np.ndarray, train: np.ndarray
    ) -> np.ndarray:
        if self.class_weight is not None:
            weights = np.stack([self._fit_weights(*row, train) for row in zip(values, weights)])
        members = values[:, None] == np.arange(int(self.is_binary), len(self.classes))[:, None]
        family = make_family("binomial", self.link) if self.is_binary else make_family("multinomial")
        eta = fit_glm(family, design, members, weights, self._shift, train)
        return (family.mean(eta).logit(1e-15) if self.is_binary else eta.log_softmax(1)).mT.numpy()

    def residuals(self, output: np.ndarray, train: np.ndarray | None = None) -> np.ndarray:
        if self.is_binary:
            return self.values[:, None] - expit(output)
        return (self.values[:, None] == np.arange(len(self.classes))) - np.exp(output)

    def flat(self, designs: list[np.ndarray], fixed: np.ndarray, train: np.ndarray) -> np.ndarray:
        weights = self._fit_weights(self.values, self.weights, train)
        if self.is_binary and self.offset is not None:
            family = make_family("binomial", self.link)
            eta = fit_glm_ridge(family, designs, fixed, 1.0 * self.values, weights, self._shift[0], train)
            return family.mean(eta).logit(1e-15).numpy()[:, None]
        fixed = fixed if self.offset is None else np.hstack([fixed, self._shift.T])
        signs = np.where(self.values[:, None] == np.arange(len(self.classes)), 1.0, -1.0)
        scores = fit_ridge(designs, fixed, signs[:, int(self.is_binary) :], weights, train)
        return scores if self.is_binary else log_softmax(scores, 1)

    def describe(self) -> str:
        counts = np.bincount(self.values, minlength=len(self.classes))
        return listing([f"{name} ({count:,})" for name, count in zip(self.classes, counts)], 12, quote=False)
