"""The held-out score of an estimator, and of the covariates alone, for many responses."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from scipy.special import log_softmax
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor

from tensorreg.inference.covariates import whiten, with_average_levels
from tensorreg.inference.permuting.metrics import BY_LABEL, metrics_of
from tensorreg.inference.study import Study
from tensorreg.labels.labels import bare, take_samples
from tensorreg.runtime.progress import track
from tensorreg.samples import Samples, as_samples
from tensorreg.samples.mapped import mapped
from tensorreg.selection.folds import Split
from tensorreg.targets.scores import mean_of_defined

# From the responses, their weights, the training rows and the rows to predict: outputs (B, m, k).
Predictor = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


@runtime_checkable
class FitsMany(Protocol):
    """An estimator for which responses are a batch axis, as they are for the structured ridge."""

    def fit_predict_many(
        self,
        X: Any,
        Y: Any,
        X_new: Any,
        covariates: Any = None,
        new_covariates: Any = None,
        groups: Any = None,
    ) -> np.ndarray: ...


def centred(outputs: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Outputs (..., m, k) less the mean of the `fitted` ones, so that those of different folds can be pooled.

    A fold that holds out cases trains on fewer, and would score all its samples lower.
    """
    return outputs - np.where(fitted > -1e20, fitted, 0).mean(-2, keepdims=True)


def fold_numbers(splits: list[Split]) -> np.ndarray:
    """The number of the split of each held-out sample, in the order in which the splits list them."""
    return np.repeat(np.arange(len(splits)), [len(test) for _, test in splits])


@dataclass(frozen=True, eq=False)
class HeldOutScore:
    """Responses `Y` are the target's values, with a leading axis of B, and their `weights` are (B, n)."""

    study: Study
    # The name of one of our metrics or a scikit-learn scorer, for a mean over the folds. None is the target's
    # headline over each of `repeats`, as `evaluate` takes it.
    scoring: Any = None
    repeats: np.ndarray | None = None  # of each split
    pooled: bool = False
    fixed: np.ndarray | None = None  # (n, k): the output of a model that is not refitted

    @cached_property
    def batched(self) -> bool:
        """Whether responses share their work. Class weights, relevance and gaps' fills differ with each."""
        if self.fixed is not None:
            return True
        study, options = self.study, self.study.estimator.get_params()
        if (
            not isinstance(study.estimator, FitsMany)
            or callable(self.scoring)
            or np.ptp(study.target.weights)
        ):
            return False
        own = study.target.offset is not None or options.get("class_weight") or options.get("relevance")
        plain = study.target.kind in ("numbers", "classes")
        return plain and not own and not _has_gaps(as_samples(bare(study.X)))

    def __call__(
        self, Y: np.ndarray, weights: np.ndarray, splits: list[Split], verbose: bool | int = False
    ) -> np.ndarray:
        """(B,)."""
        if callable(self.scoring):
            return mean_of_defined(
                [np.array([self._by_scorer(*row, split) for row in zip(Y, weights)]) for split in splits]
            )
        return self._score(self._outputs, Y, weights, splits, len(Y) > 1 and verbose)

    def without_x(self, Y: np.ndarray, weights: np.ndarray, splits: list[Split]) -> np.ndarray:
        """The same for a linear model of the covariates alone."""
        study, target = self.study, self.study.target
        if callable(self.scoring):  # a scorer needs an estimator, with probabilities or a positive mean
            model = {"classes": LogisticRegression(), "numbers": LinearRegression()}.get(target.trade)
            known = np.column_stack([study.covariates, *([] if target.offset is None else [target.offset])])
            alone = replace(
                study,
                estimator=PoissonRegressor(alpha=1e-3) if model is None else model,
                X=np.column_stack([np.ones(len(known)), whiten(known)]),
                target=replace(target, offset=None),
                covariates=known[:, :0],
            )
            return replace(self, study=alone)(Y, weights, splits)

        def predict(Y: np.ndarray, weights: np.ndarray, train: np.ndarray, rows: np.ndarray) -> np.ndarray:
            design = whiten(with_average_levels(study.covariates, train), train)
            return target.regress(design, Y, weights, train)[:, rows]

        return self._score(predict, Y, weights, splits)

    def _score(
        self,
        predict: Predictor,
        Y: np.ndarray,
        weights: np.ndarray,
        splits: list[Split],
        verbose: Any = False,
    ) -> np.ndarray:
        parts, target = [], self.study.target
        for train, test in track(splits, f"Folds of {len(Y)} responses", verbose):
            outputs = predict(Y, weights, train, np.r_[test, train] if self.pooled else test)
            outputs = centred(*np.split(outputs, [len(test)], 1)) if self.pooled else outputs
            parts.append((Y[:, test], weights[:, test], outputs))
        if self.scoring is None:
            scores, repeats = [], np.zeros(len(splits)) if self.repeats is None else self.repeats
            for own in (np.flatnonzero(repeats == repeat) for repeat in np.unique(repeats)):
                folds = fold_numbers([splits[place] for place in own]) * (not self.pooled)
                scores.append(target.statistic(*_joined([parts[place] for place in own]), folds))
            return mean_of_defined(scores)
        metric = partial(metrics_of(target)[self.scoring], target)
        means = mean_of_defined([metric(*part) for part in parts])
        # If no fold has a score, as one sample has no R², they are pooled.
        return np.where(np.isnan(means), metric(*_joined(parts)), means) if np.isnan(means).any() else means

    def _by_scorer(self, y: np.ndarray, weights: np.ndarray, split: Split) -> float:
        study, (train, test) = self.study, split
        options = {"sample_weight": weights[test]} if study.weighted else {}
        model, new = study.applied(study.fit(train, y, weights), train, test)
        return float(self.scoring(model, new, study.target.decode(y[test]), **options))

    def _outputs(self, Y: np.ndarray, weights: np.ndarray, train: np.ndarray, rows: np.ndarray) -> np.ndarray:
        study, target = self.study, self.study.target
        if self.fixed is not None:
            return self.fixed[None, rows]
        outputs, together = dict[int, np.ndarray](), np.zeros(len(Y), dtype=bool)
        if self.batched:
            kinds = 1 + np.count_nonzero(np.diff(np.sort(Y[:, train], axis=1), axis=1), axis=1)
            together = kinds >= max(2, len(getattr(target, "classes", ())))
        if together.any():
            old, new = study.columns(train), study.columns(rows, train)
            values = study.estimator.fit_predict_many(
                take_samples(study.X, train),
                target.decode(Y[together][:, train]),
                take_samples(study.X, rows),
                old.get("covariates"),
                new.get("covariates"),
                old.get("groups"),
            ).astype(np.float64)
            values = values[..., None] if values.ndim == 2 else log_softmax(values, 2)
            outputs |= zip(np.flatnonzero(together).tolist(), values)
        for row in np.flatnonzero(~together).tolist():
            columns = target.columns(*study.applied(study.fit(train, Y[row], weights[row]), train, rows))
            outputs[row] = target.output(columns)
            if self.scoring in BY_LABEL:
                votes = columns["prediction"][:, None] == target.decode(
                    np.arange(max(2, outputs[row].shape[1]))
                )
                outputs[row] = 1.0 * votes[:, -outputs[row].shape[1] :]
        stacked = np.stack([outputs[row] for row in range(len(Y))])
        if np.isnan(stacked).any():
            raise ValueError(f"{type(study.estimator).__name__} predicts NaN for held-out samples.")
        return stacked


def _joined(
    parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    values, weights, outputs = (np.concatenate(column, 1) for column in zip(*parts))
    return values, weights, outputs


def _has_gaps(samples: Samples) -> bool:
    """Whether some samples lack an entry that others have."""
    if samples.first_nonfinite() is None:
        return False
    used = torch.ones(1, samples.n, dtype=samples.dtype, device=samples.device)
    counts = mapped(samples, lambda block: block.isfinite().to(block.dtype)).weighted_sum(used)
    return bool(((counts > 0) & (counts < samples.n)).any())
