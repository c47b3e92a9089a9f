"""Standard errors, Wald tests and intervals, and their summary."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from tensorreg.estimator.arguments import check_integer, check_number
from tensorreg.models.glm.wald.information import Information
from tensorreg.objectives.families import Family


@dataclass(frozen=True, kw_only=True)
class Estimates:
    """A model as it was when its inference was asked for. Estimates have a leading axis of outputs."""

    coef: np.ndarray
    covariate_coef: np.ndarray
    intercept: np.ndarray
    has_intercept: bool
    family: Family
    rank: int
    firth: bool
    classes: list[Any] | None  # of a multinomial
    covariate_names: list[str]
    mode_labels: list[Any] | None
    n_samples: float
    deviance: float
    dispersion: float


class Intervals(NamedTuple):
    """Each has the shape of its estimate and then an axis of two: lower and upper."""

    coef: np.ndarray
    covariate_coef: np.ndarray
    intercept: np.ndarray


class GLMInference:
    """Standard errors and tests of an unpenalised GLM, which its `inference` returns.

    With more than two classes, the estimates are each class less the mean of all, or less the class given to
    `against`.

    Attributes
    ----------
    coef, coef_se, coef_pvalue : ndarray shaped like `coef_`
        The estimates, their standard errors, and two-sided p-values against zero. NaN where the data do not
        determine them.
    covariate_coef, covariate_se, covariate_pvalue : ndarray shaped like `covariate_coef_`
        The same for the covariates.
    intercept, intercept_se, intercept_pvalue : shaped like `intercept_`
        The same for the intercept.
    identifiable, information_rank, n_parameters : bool, int and int
        The fit is locally identifiable if the information's rank reaches the number of free parameters.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(60, 4, 3))
    >>> y = X[:, 0, 0] + X[:, 1, 0]
    >>> from tensorreg import TensorGLM
    >>> y += np.random.default_rng(1).normal(size=60)
    >>> TensorGLM().fit(X, y).inference(X, y).coef_se.shape
    (4, 3)
    """

    def __init__(self, fit: Estimates, information: Information, reference: int | None = None) -> None:
        self._fit, self._information, self._reference = fit, information, reference
        self.dispersion, self.deviance = fit.dispersion, fit.deviance
        self.n_parameters, self.information_rank = information.n_parameters, information.rank
        self.identifiable = information.rank == information.n_parameters
        self.df_resid = fit.n_samples - information.rank
        self._distribution = stats.t(self.df_resid) if fit.family.has_dispersion else stats.norm()

        contrasts = np.eye(len(fit.coef))
        if fit.classes is not None:
            contrasts = contrasts - (contrasts.mean(0) if reference is None else contrasts[reference])
        outputs = 0 if fit.classes is None else slice(None)
        self.coef, self.covariate_coef, self.intercept = (
            np.tensordot(contrasts, part, 1)[outputs]
            for part in (fit.coef, fit.covariate_coef, fit.intercept)
        )
        fixed = np.array([information.fixed_variances(contrast) for contrast in contrasts])
        if not fit.has_intercept:
            fixed = np.column_stack([np.full(len(fixed), np.nan), fixed])
        entries = np.array([information.coef_variances(contrast) for contrast in contrasts])
        self.coef_se, self.covariate_se, self.intercept_se = (
            np.sqrt(fit.dispersion * part)[outputs] for part in (entries, fixed[:, 1:], fixed[:, 0])
        )
        with np.errstate(divide="ignore", invalid="ignore"):  # an exact fit has no error
            self.coef_pvalue, self.covariate_pvalue, self.intercept_pvalue = (
                2 * self._distribution.sf(abs(estimate / error)) for estimate, error in self._estimates()
            )

    def _estimates(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [
            (self.coef, self.coef_se),
            (self.covariate_coef, self.covariate_se),
            (self.intercept, self.intercept_se),
        ]

    @property
    def score(self) -> np.ndarray:
        """The gradient of the log-likelihood in the intercept, the covariates' coefficients and the flattened
        `module_.factors`, in that order, class after class. A model without an intercept leaves it out."""
        return self._information.score / self.dispersion

    @property
    def information(self) -> np.ndarray:
        """The Fisher information of the parameters that `score` lists."""
        return self._information.matrix() / self.dispersion

    def against(self, label: Any) -> "GLMInference":
        """The inference on each class of a multinomial less this class: log odds ratios against it."""
        classes = self._fit.classes
        if classes is None:
            raise ValueError("against needs more than two classes; with two, coef is against classes_[0].")
        if label not in classes:
            raise ValueError(f"label must be one of the classes {classes}; got {label!r}.")
        return GLMInference(self._fit, self._information, classes.index(label))

    def conf_int(self, confidence: float = 0.95) -> Intervals:
        """Wald intervals, each of which covers its own coefficient with probability `confidence`."""
        if check_number("confidence", confidence, 0, 1, strict=True) == 1:
            raise ValueError("confidence must be below 1, such as 0.95.")
        reach = self._distribution.ppf((1 + confidence) / 2) * np.array([-1, 1])
        return Intervals(*(value[..., None] + error[..., None] * reach for value, error in self._estimates()))

    def summary(self, top: int = 10, confidence: float = 0.95) -> str:
        """A table of the intercept, the covariates and the `top` entries of `coef` by Wald statistic."""
        check_integer("top", top, 0)
        statistic = "t" if self._fit.family.has_dispersion else "z"
        ends = [f"{50 * (1 + side * confidence):g}%" for side in (-1, 1)]
        lines = [["", "estimate", "std err", statistic, "p-value", *ends], *self._lines(top, confidence)]
        widths = [max(map(len, column)) for column in zip(*lines)]
        table = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]) for name, *cells in lines
        ]
        tested = np.isfinite(self.coef_se).sum()
        footer = f"{min(top, tested)} of {self.coef.size} entries shown. P-values are not adjusted."
        return "\n".join([*self._heading(), "", *table, "", footer])

    def _heading(self) -> list[str]:
        fit = self._fit
        method = ", with Firth's bias reduction" if fit.firth else ""
        verdict = "locally identifiable" if self.identifiable else "NOT locally identifiable"
        lines = [
            f"Tensor GLM of rank {fit.rank}: {fit.family.name} family, {fit.family.link_name} link{method}",
            f"{fit.n_samples:.10g} samples, deviance {self.deviance:.6g}, dispersion {self.dispersion:.4g}",
            f"{self.n_parameters} parameters, information of rank {self.information_rank}: {verdict}",
        ]
        if fit.classes is not None:
            base = "the mean of all" if self._reference is None else f"class {fit.classes[self._reference]}"
            lines.append(f"Each class is set against {base}")
        return lines

    def _lines(self, top: int, confidence: float) -> list[list[str]]:
        intervals, fit = self.conf_int(confidence), self._fit
        parts = {
            "intercept": (self.intercept, self.intercept_se, self.intercept_pvalue, intervals.intercept),
            "covariate": (
                self.covariate_coef,
                self.covariate_se,
                self.covariate_pvalue,
                intervals.covariate_coef,
            ),
            "coef": (self.coef, self.coef_se, self.coef_pvalue, intervals.coef),
        }
        lines = []
        for kind, (value, error, pvalue, interval) in list(parts.items())[0 if fit.has_intercept else 1 :]:
            with np.errstate(divide="ignore", invalid="ignore"):
                statistic = np.asarray(value / error)
            order = np.arange(statistic.size)
            if kind == "coef":  # NaN sorts last
                order = np.argsort(-abs(statistic), axis=None)[: min(top, np.isfinite(error).sum())]
            for index in (np.unravel_index(position, statistic.shape) for position in order):
                if self._reference is None or index[0] != self._reference:
                    numbers = (value[index], error[index], statistic[index], pvalue[index], *interval[index])
                    lines.append([self._name(kind, index), *(f"{number:.4g}" for number in numbers)])
        return lines

    def _name(self, kind: str, index: tuple[Any, ...]) -> str:
        fit, prefix = self._fit, ""
        if fit.classes is not None:
            prefix, index = f"{fit.classes[index[0]]}: ", index[1:]
        if kind == "coef":
            labels = fit.mode_labels or [None] * len(index)
            kind = (
                f"coef[{', '.join(str(i if names is None else names[i]) for names, i in zip(labels, index))}]"
            )
        return prefix + (fit.covariate_names[index[0]] if kind == "covariate" else kind)

    def __repr__(self) -> str:
        return self.summary()
