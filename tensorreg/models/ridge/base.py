"""What the estimators with a dense coefficient share: the ridge, and the blends that contain it."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from tensorreg.estimator.arguments import check_flags, check_integer
from tensorreg.estimator.checks.grades import grade_codes, read_grades
from tensorreg.estimator.inputs import Inputs, apply_class_weight, encode_labels
from tensorreg.estimator.intervals import IntervalMixin
from tensorreg.estimator.supervised import SupervisedClassifier, SupervisedModel
from tensorreg.labels.outputs import like_input, to_numpy
from tensorreg.models.ridge.calibration import calibrate
from tensorreg.models.ridge.copies import design_effect, distinct, originals
from tensorreg.models.ridge.design import Design
from tensorreg.models.ridge.summary import Factors, fidelity, summarise
from tensorreg.nn.ridge import Ridge
from tensorreg.objectives.ordinal import fit_odds, normal_scores
from tensorreg.runtime import checkpoint
from tensorreg.runtime.transfer import fetch, send_like

_LEAST_SPREAD = 0.02  # of the log odds, so that scores without evidence still rank the samples


@dataclass(frozen=True)
class Training:
    """Training data with each distinct sample once, at a positive weight that includes its class's."""

    inputs: Inputs
    design: Design
    classes: np.ndarray | None  # None for numbers
    given: Inputs  # before that
    rows: np.ndarray  # where `given` has the samples of `inputs`
    observations: Tensor  # (n,): how many independent ones each of those stands for

    def encode(self, responses: np.ndarray) -> Tensor:
        """Rows of numbers as (B, 1, n), or rows of labels as 0/1 indicators (B, classes, n)."""
        rows = responses[:, None]
        return send_like(rows if self.classes is None else rows == self.classes[:, None], self.design.weights)

    def scores(self, responses: np.ndarray) -> Tensor:
        """What least squares fits, (B, outputs, n): the numbers, or classes as ±1."""
        encoded = self.encode(responses)
        return encoded if self.classes is None else 2 * encoded[:, int(len(self.classes) == 2) :] - 1

    def on_scale(
        self, responses: np.ndarray, coef: Tensor, held_out: Tensor, counts: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """From fits to `scores`, the coefficients, fixed terms and held-out predictions on the scale of η."""
        design = self.design
        fixed = design.raw_fixed(coef, self.scores(responses))
        if self.classes is None:
            return coef, fixed, held_out
        encoded, weights = self.encode(responses), design.weights * (counts > 0)
        weights = weights * (counts.sum() / weights.sum())
        redundancy = design_effect(encoded, held_out, weights, self.inputs.groups)
        slopes, biases = calibrate(held_out, encoded, weights, design.has_intercept, redundancy)
        coef = design.symmetrised((slopes.to(coef.dtype) @ coef.flatten(2)).view(coef.shape))
        fixed = slopes @ fixed
        fixed[..., 0] += biases
        return coef, fixed, slopes @ held_out + biases[..., None]


@dataclass(frozen=True)
class Part:
    """A fitted predictor, and its predictions of the response or of log odds for samples it did not see."""

    estimator: Any
    held_out: Tensor  # (outputs, n)
    counts: Tensor  # (n,): the independent observations behind each of those; 0 where there is none


@dataclass(frozen=True)
class Rescaling:
    """From a least-squares fit to the scale of another likelihood."""

    gain: float  # on the coefficient
    fixed: np.ndarray  # (1, 1 + covariates), in place of the fit's


def held_out_score(training: Training, fixed: Tensor, held_out: Part) -> tuple[np.ndarray, np.ndarray]:
    """Each given sample's held-out ⟨coef, X⟩ under these `fixed` terms, and whether it has one."""
    eta, counts, table, terms = fetch(
        held_out.held_out[0], held_out.counts, training.inputs.covariates, fixed[0]
    )
    first = originals(training.given)
    places = np.searchsorted(training.rows, first).clip(max=len(eta) - 1)
    return (eta - terms[0] - table @ terms[1:])[places], (training.rows[places] == first) & (
        counts[places] > 0
    )


class DenseModel(SupervisedModel):
    """`coef_` makes the predictions, and `weights_` and `factors_` summarise it."""

    __metadata_request__fit: ClassVar = {"groups": True}

    summary_rank: int

    def fit(
        self, X: Any, y: Any, covariates: Any = None, sample_weight: Any = None, groups: Any = None
    ) -> Self:
        """Fit to X of shape (n, p₁, …, p_D). Covariates are unpenalised, and a group is held out whole."""
        inputs = self._read_inputs(X, y, covariates, sample_weight, groups)
        checkpoint.identify(X=inputs.samples, groups=inputs.groups)
        self._fit(self._training(inputs))
        return self

    def _training(self, given: Inputs) -> Training:
        given, classes = self._weighted(given)
        rows, inputs, counts = distinct(given)
        if inputs.samples.n < 2:
            raise ValueError(f"{type(self).__name__} needs at least two different samples; got 1 sample.")
        if inputs.groups is not None and len(np.unique(inputs.groups)) < 2:
            raise ValueError(
                "groups must hold at least two groups, so that one can be held out; got one group."
            )
        return Training(inputs, Design.of(inputs, self.fit_intercept), classes, given, rows, counts)

    def _fit(self, training: Training) -> Any:
        raise NotImplementedError

    def _check_arguments(self) -> None:
        check_flags(self, "fit_intercept")
        check_integer("summary_rank", self.summary_rank)

    def _weighted(self, inputs: Inputs) -> tuple[Inputs, np.ndarray | None]:
        """The inputs with any class weights among the sample weights, and the classes."""
        inputs.numeric_y()  # only for its errors: float64 keeps a small spread about a large mean
        return replace(inputs, y=inputs.y.astype(np.float64)), None

    def _rescaling(self, training: Training, fixed: Tensor, held_out: Part) -> Rescaling | None:
        """Of a model whose outcome is not a number, but is fitted as one."""
        return None

    def _keep_dense(
        self,
        training: Training,
        coef: Tensor,
        fixed: Tensor,
        held_out: Part,
        summaries: list[Factors] | None = None,
    ) -> None:
        """Keep what `Ridge.from_coef` takes, and summarise them unless that is done."""
        if not (coef.isfinite().all() & fixed.isfinite().all()):
            raise ValueError(f"The data overflow {coef.dtype}. Rescale them, or pass float64.")
        if rescaling := self._rescaling(training, fixed, held_out):
            coef, fixed = rescaling.gain * coef, send_like(rescaling.fixed, fixed)
            summaries = summaries and [[rescaling.gain * first, *rest] for first, *rest in summaries]
        summaries = summaries or summarise(training.design, coef, self.summary_rank)
        self._keep(Ridge.from_coef(coef, fixed), training.inputs, summaries)
        if isinstance(self, IntervalMixin):
            errors = training.encode(training.inputs.y[None])[0, 0] - held_out.held_out[0]
            self._keep_errors(
                *fetch(errors, training.design.weights * (held_out.counts > 0)), training.inputs.groups
            )
        self.summary_fidelity_ = fidelity(training.design, coef, summaries)
        if training.classes is not None:
            self.classes_ = training.classes


class DenseClassifier(DenseModel, SupervisedClassifier):
    __metadata_request__predict_proba: ClassVar = {"covariates": True}
    __metadata_request__predict_log_proba: ClassVar = {"covariates": True}

    class_weight: Any
    ordinal: bool = False
    thresholds_: np.ndarray | None = None

    @property
    def _outcome(self) -> str:  # type: ignore[override]
        return "ordered" if self.ordinal else ""

    def fit(
        self, X: Any, y: Any, covariates: Any = None, sample_weight: Any = None, groups: Any = None
    ) -> Self:
        """Fit to X of shape (n, p₁, …, p_D). Covariates are unpenalised, and a group is held out whole."""
        check_flags(self, "ordinal")
        if not self.ordinal:
            super().fit(X, y, covariates, sample_weight, groups)
            self.__dict__.pop("thresholds_", None)
            return self
        self._grades = read_grades(y)
        try:
            return super().fit(X, y, covariates, sample_weight, groups)
        finally:
            self.__dict__.pop("_codes", None)
            del self._grades

    def _weighted(self, inputs: Inputs) -> tuple[Inputs, np.ndarray | None]:
        classes, codes = encode_labels(inputs)
        weights = apply_class_weight(inputs.weights[None], self.class_weight, classes, codes)[0]
        if not self.ordinal:
            return replace(inputs, weights=weights), classes
        self._codes = grade_codes(inputs.y, self._grades)
        scores = normal_scores(self._codes, to_numpy(weights).astype(np.float64))
        return replace(inputs, y=scores[self._codes], weights=weights), None

    def _rescaling(self, training: Training, fixed: Tensor, held_out: Part) -> Rescaling | None:
        if not self.ordinal:
            return None
        (score, known), count = held_out_score(training, fixed, held_out), len(self._grades)
        table, weights = (
            each.astype(np.float64) for each in fetch(training.given.covariates.T, training.given.weights)
        )
        slopes, self.thresholds_ = fit_odds(np.vstack([score, table]), self._codes, weights * known, count)
        if slopes[0] < (least := _LEAST_SPREAD / (score.std() or 1)):
            slopes, thresholds = fit_odds(table, self._codes, weights, count)
            slopes, self.thresholds_ = np.r_[least, slopes], thresholds + least * score.mean()
        self.classes_ = self._grades
        return Rescaling(float(slopes[0]), np.r_[0, slopes[1:]][None])

    def _labels(self, eta: Tensor, X: Any) -> Any:
        return super()._labels(eta if self.thresholds_ is None else self._log_shares(eta), X)

    def _log_shares(self, eta: Tensor) -> Tensor:
        if self.thresholds_ is None:
            return (eta if eta.ndim == 2 else torch.stack([torch.zeros_like(eta), eta], 1)).log_softmax(1)
        edges = send_like(np.r_[-np.inf, self.thresholds_, np.inf], eta)
        low, high = edges[:-1] - eta[:, None], edges[1:] - eta[:, None]
        return logsigmoid(high) + logsigmoid(-low) + (-(-edges.diff()).expm1()).log()

    def _log_proba(self, X: Any, covariates: Any) -> Tensor:
        return self._log_shares(self._linear_predictor(X, covariates))

    def predict_proba(self, X: Any, covariates: Any = None) -> Any:
        """The probability of each of `classes_`, (n, classes), calibrated on held-out training samples."""
        return like_input(self._log_proba(X, covariates).exp(), X)

    def predict_log_proba(self, X: Any, covariates: Any = None) -> Any:
        """The logarithm of `predict_proba`."""
        return like_input(self._log_proba(X, covariates), X)
