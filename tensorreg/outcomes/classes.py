"""Class labels."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import torch
from scipy.special import expit, log_softmax, softmax
from sklearn.utils.class_weight import compute_class_weight
from torch import Tensor

from tensorreg.labels.names import listing
from tensorreg.labels.outputs import to_numpy
from tensorreg.objectives.families import make_family
from tensorreg.outcomes.base import Columns, Outcome, Predicts, Trade
from tensorreg.outcomes.fitting.working import Pilot, Working, WorkingClasses
from tensorreg.outcomes.regression import fit_glm, fit_glm_ridge, fit_ridge
from tensorreg.outcomes.scores import area, mean, mean_of_defined, recall

ClassWeight = str | dict[object, float] | None

_UNSEEN = -1e30  # the score of a class that the training samples lack
_LEAST_PAIRED = 0.75  # the share of a class that must meet another class in its fold


def check_two_classes(y: np.ndarray, weights: np.ndarray) -> None:
    present = np.unique(y[weights > 0])
    if len(present) < 2:
        raise ValueError(f"y has only one class ({present.tolist()[0]!r}); a classifier needs at least two.")


def apply_class_weight(
    weights: Tensor, class_weight: ClassWeight, classes: np.ndarray, codes: np.ndarray
) -> Tensor:
    """Multiply each row of `weights` (B, n) by its class weights; "balanced" counts within that row."""
    if class_weight is None:
        return weights
    index = torch.as_tensor(codes, device=weights.device)
    if isinstance(class_weight, str) and class_weight == "balanced":
        # A product is used because `index_add_` would sum in a different order on every GPU run.
        totals = weights @ torch.nn.functional.one_hot(index, len(classes)).to(weights.dtype)
        share = totals.sum(1, keepdim=True) / (totals > 0).sum(1, keepdim=True)
        return weights * torch.where(totals > 0, share / totals, 0)[:, index]
    if not isinstance(class_weight, dict):
        raise ValueError(f"class_weight must be None, 'balanced' or a dict; got {class_weight!r}.")
    by_class = compute_class_weight(class_weight, classes=classes, y=classes[codes])
    if not (np.isfinite(by_class) & (by_class >= 0)).all() or np.count_nonzero(by_class) < 2:
        raise ValueError(
            f"class_weight must be non-negative, and positive for two classes; got {class_weight!r}."
        )
    return weights * weights.new_tensor(by_class)[index]


def _with_class_weight(weights: np.ndarray, class_weight: ClassWeight, y: np.ndarray) -> np.ndarray:
    classes, codes = np.unique(y, return_inverse=True)
    return apply_class_weight(torch.from_numpy(weights[None].copy()), class_weight, classes, codes)[0].numpy()


def ask(model: Predicts, method: str, X: object) -> np.ndarray | None:
    """The result of a method that not every classifier has."""
    return to_numpy(getattr(model, method)(X)) if hasattr(model, method) else None


def classes_of(model: Predicts) -> np.ndarray:
    return np.asarray(getattr(model, "classes_", ()))


@dataclass(frozen=True, eq=False)
class Classes(Outcome):
    """The output is the score of `classes[1]`, or beyond two classes the log share of each."""

    classes: np.ndarray = field(kw_only=True)
    positive: int = 1  # of two classes, the one that sensitivity is of
    class_weight: ClassWeight = None
    link: str = "auto"

    kind: ClassVar[str] = "classes"
    guess: ClassVar[str] = "Guessing"
    has_labels: ClassVar[bool] = True
    is_its_own_scale: ClassVar[bool] = True

    @cached_property
    def values(self) -> np.ndarray:
        return np.searchsorted(self.classes, self.y)

    def decode(self, values: np.ndarray) -> np.ndarray:
        return self.classes[values]

    def for_training(self) -> Self:
        check_two_classes(self.y, self.weights)
        return replace(self, classes=self.classes[np.unique(self.values)])

    def as_y(self, index: np.ndarray | None = None) -> object:
        return self.y

    @property
    def strata(self) -> np.ndarray:
        return self.values

    @property
    def is_binary(self) -> bool:
        return len(self.classes) == 2

    def describe(self) -> str:
        counts = np.bincount(self.values, minlength=len(self.classes))
        return listing([f"{name} ({count:,})" for name, count in zip(self.classes, counts)], 12, quote=False)

    def rises(self, name: str | None) -> str:
        return f"class {self.classes[self.positive]}" if self.is_binary else "the class"

    def guide(self) -> np.ndarray:
        return self.y

    @property
    def _balanced_weights(self) -> np.ndarray:
        return _with_class_weight(self.weights, self.class_weight, self.y)

    def working(self, covariates: np.ndarray, pilot: Pilot | None = None) -> Working:
        return WorkingClasses(self.y, self._balanced_weights, self.classes)

    def columns(self, model: Predicts, X: object) -> Columns:
        columns = super().columns(model, X)
        seen = classes_of(model)
        shares = ask(model, "predict_proba", X)
        scores = ask(model, "decision_function", X) if len(seen) > 1 else None
        if scores is None:
            votes = columns["prediction"][:, None] == seen if shares is None else shares
            scores = np.log(votes.astype(np.float64).clip(1e-300))
        if scores.ndim == 1 and seen.tolist() == self.classes.tolist():
            columns["score"] = scores
        else:
            scores = self._by_class(seen, list(scores.T) if scores.ndim == 2 else [-scores, scores], -np.inf)
            columns |= self._named("score", np.diff(scores.clip(_UNSEEN)) if self.is_binary else scores)
        if shares is not None:
            columns |= self._named("probability", self._by_class(seen, list(shares.T), 0.0))
        return columns

    def _by_class(self, seen: np.ndarray, rows: Sequence[np.ndarray], absent: float) -> np.ndarray:
        """A column for each of `classes`, from a row for each class that a model has `seen`."""
        known = dict(zip(seen.tolist(), rows))
        lacking = np.full_like(rows[0], absent)
        return np.column_stack([known.get(name, lacking) for name in self.classes.tolist()])

    def _named(self, what: str, table: np.ndarray) -> Columns:
        names = [what] if table.shape[1] == 1 else [f"{what}_{name}" for name in self.classes.tolist()]
        return dict(zip(names, table.T))

    def stacked(self, columns: Columns, what: str) -> np.ndarray | None:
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

    @property
    def headline(self) -> str:
        return "auc"

    def statistic(
        self, values: np.ndarray, weights: np.ndarray, outputs: np.ndarray, folds: np.ndarray
    ) -> np.ndarray:
        """Beyond two classes, the mean of each against the rest."""
        outputs = outputs.round(10)  # rounding errors must not rank samples that a rival treats alike
        if self.is_binary:
            return area(values == 1, weights, outputs[..., 0], folds)
        by_class = enumerate(np.moveaxis(outputs, -1, 0))
        return mean_of_defined([area(values == label, weights, scores, folds) for label, scores in by_class])

    def other_scores(
        self, rows: np.ndarray, weights: np.ndarray, columns: Columns, folds: np.ndarray
    ) -> dict[str, np.ndarray]:
        y = self.values[rows]
        right = columns["prediction"] == self.y[rows]
        recalls = recall(right, y, weights, len(self.classes))
        scores = {"accuracy": mean(right, weights), "balanced_accuracy": mean_of_defined(recalls)}
        if self.is_binary:
            scores |= {"sensitivity": recalls[self.positive], "specificity": recalls[1 - self.positive]}
        if (shares := self.stacked(columns, "probability")) is not None:
            errors = np.square(shares - (y[:, None] == np.arange(len(self.classes)))).sum(1)
            scores["brier"] = mean(errors / (2 if self.is_binary else 1), weights)
            true_shares = shares[np.arange(len(y)), y].astype(np.float64)
            scores["log_loss"] = mean(-np.log(true_shares.clip(1e-15)), weights)
        return scores

    def needs_pooling(self, rows: np.ndarray, folds: np.ndarray) -> bool:
        counts = np.zeros((folds.max() + 1, len(self.classes)))
        np.add.at(counts, (folds, self.values[rows]), 1)
        others = counts.sum(1, keepdims=True) - counts
        present = counts.any(0)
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

    def _fit_weights(self, values: np.ndarray, weights: np.ndarray, train: np.ndarray) -> np.ndarray:
        """One row of weights, times the class weights as the training samples give them."""
        class_weight = self.class_weight if isinstance(self.class_weight, dict | None) else "balanced"
        result = weights.copy()
        result[train] = _with_class_weight(weights[train], class_weight, self.classes[values[train]])
        return result

    @property
    def _shift(self) -> np.ndarray:
        return np.zeros((1, len(self.y))) if self.offset is None else self.offset.reshape(len(self.y), -1).T

    def without_x(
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

    def flat(self, designs: list[Tensor], fixed: np.ndarray, train: np.ndarray) -> np.ndarray:
        weights = self._fit_weights(self.values, self.weights, train)
        if self.is_binary and self.offset is not None:
            family = make_family("binomial", self.link)
            eta = fit_glm_ridge(family, designs, fixed, 1.0 * self.values, weights, self._shift[0], train)
            return family.mean(eta).logit(1e-15).numpy()[:, None]
        fixed = fixed if self.offset is None else np.hstack([fixed, self._shift.T])
        signs = np.where(self.values[:, None] == np.arange(len(self.classes)), 1.0, -1.0)
        scores = fit_ridge(designs, fixed, signs[:, int(self.is_binary) :], weights, train)
        return scores if self.is_binary else log_softmax(scores, 1)

    @property
    def is_plain(self) -> bool:
        return self.is_binary and self.class_weight is None and self.offset is None

    @property
    def trade(self) -> Trade:
        return "classes"

    def as_one_column(self) -> np.ndarray:
        return self.y

    def contrasts(self, values: np.ndarray) -> np.ndarray:
        return 1.0 * (values[:, None] == np.unique(self.values)[1:, None])


def without_unseen(outputs: np.ndarray) -> np.ndarray:
    """0 in place of the hugely negative score of a class that a fold lacks."""
    return np.where(outputs > -1e20, outputs, 0)
