"""A time to an event, right-censored, under Cox's proportional hazards."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from torch import Tensor

from tensorreg.labels.columns import read_column_names
from tensorreg.labels.events import as_events, check_follow_up, in_days, marks_censoring
from tensorreg.labels.names import listing, name_key
from tensorreg.labels.outputs import to_numpy
from tensorreg.objectives.cox import RiskSets
from tensorreg.outcomes.base import Columns, Predicts, Records
from tensorreg.outcomes.fitting.readout import LEAST_SPREAD, Calibration, Readout
from tensorreg.outcomes.fitting.working import Pilot, Working
from tensorreg.outcomes.regression import fit_ridge
from tensorreg.outcomes.scores import concordance_in_folds
from tensorreg.runtime.libraries import is_pandas
from tensorreg.runtime.transfer import send_like

RECORD = np.dtype([("event", bool), ("time", np.float64)])

# Ridge penalties on standardised columns, for a model and for a rival. They keep the coefficient of a column
# that orders the events perfectly finite.
_SLIGHT = 1e-3
_RIVALS_SLIGHT = 0.01
# An early event has almost no curvature of its own, so its working response would swamp the rest. This share
# of every sample's curvature is therefore the mean one.
_EVEN_SHARE = 0.1


def _field_names(y: object) -> list[str]:
    """Those of a structured array, or the names of a table's columns."""
    if isinstance(y, np.ndarray):
        return list(y.dtype.names or ())
    names = read_column_names(y)
    return [] if names is None else [str(name) for name in names]


def _field(y: object, position: int) -> np.ndarray:
    if isinstance(y, np.ndarray):
        return y[_field_names(y)[position]]
    return to_numpy(y.iloc[:, position] if hasattr(y, "iloc") else to_numpy(y)[:, position])


def _roles(y: object) -> list[str]:
    """The columns' names as keys. A flag of the censored stands for the event, and CDISC's AVAL for time."""
    keys = [name_key(name) for name in _field_names(y)]
    if "event" in keys or not any(map(marks_censoring, keys)):
        return keys
    time = "time" if "time" in keys else "aval"
    return ["event" if marks_censoring(key) else "time" if key == time else key for key in keys]


def _records(y: object, event: int, time: int) -> np.ndarray:
    return as_records(as_events(_field(y, event), _field_names(y)[event]), _field(y, time))


def is_survival(y: object) -> bool:
    """Whether y is a structured array, or a table with the columns event and time in any letter case.

    Beside further columns those two may be mere numbers, so there the events must be 0 and 1.
    """
    keys = _roles(y)
    if isinstance(y, np.ndarray):
        return bool(keys)
    if not {"event", "time"} <= set(keys):
        return False
    return len(keys) == 2 or set(_field(y, keys.index("event")).tolist()) <= {0, 1}


def read_survival(y: object, alone: bool = False) -> np.ndarray:
    """Checked records of `event` and `time`. With `alone`, a table may have no further column."""
    names = _field_names(y)
    keys = _roles(y)
    if keys.count("event") == keys.count("time") == 1:
        if alone and len(keys) > 2 and not isinstance(y, np.ndarray):
            raise ValueError(
                f"y has the columns {listing(names)}. For a time to an event, pass only event and time. For "
                "several numeric outcomes, rename one of those two."
            )
        return _records(y, keys.index("event"), keys.index("time"))
    if isinstance(y, np.ndarray) and len(names) == 2:
        # scikit-survival's fields go by their order, whatever their names.
        return _records(y, 0, 1)
    found = f"the columns {listing(names)}" if names and is_pandas(y) else f"a {type(y).__name__}"
    raise ValueError(f"y must be a structured array, or a DataFrame with event and time; got {found}.")


def as_records(event: np.ndarray, time: np.ndarray) -> np.ndarray:
    time = in_days(time)
    try:
        events = event.astype(np.float64)
        times = time.astype(np.float64)
    except (TypeError, ValueError):
        raise ValueError("event must be true or false, or 1 or 0, and time must be a number.") from None
    check_follow_up(events, np.isnan(times))
    for name, values in (("event", events), ("time", times)):
        for position in np.flatnonzero(~np.isfinite(values))[:1]:
            raise ValueError(f"{name} is missing or infinite at position {position}; drop that sample.")
    if not np.isin(events, (0, 1)).all():
        raise ValueError(
            "event must be 1 where it happened and 0 where the time is censored; it has the values "
            f"{listing(map('{:g}'.format, np.unique(events)), quote=False)}. Of competing events, make the "
            "others 0."
        )
    for position in np.flatnonzero(times < 0)[:1]:
        raise ValueError(f"time is negative at position {position}: {times[position]:g}.")
    records = np.empty(len(times), RECORD)
    records["event"] = events
    records["time"] = times
    return records


@dataclass(frozen=True, eq=False)
class Baseline(Readout):
    """η is the log relative hazard. `log_hazards` are the log cumulative hazards at `times`, for η = 0."""

    times: np.ndarray
    log_hazards: np.ndarray

    kind: ClassVar[str] = "survival"

    def survival(self, eta: Tensor, times: object) -> Tensor:
        """The chance of no event by each of `times`, (n, len(times))."""
        asked = in_days(np.atleast_1d(to_numpy(times))).astype(np.float64)
        if asked.ndim != 1 or not (asked >= 0).all():
            raise ValueError("times must be a list of numbers, none of them negative.")
        levels = np.r_[-np.inf, self.log_hazards][np.searchsorted(self.times, asked, "right")]
        return (-(eta[:, None] + send_like(levels, eta)).exp()).exp()

    def attributes(self) -> dict[str, object]:
        return {"event_times_": self.times, "baseline_": self.log_hazards}


@dataclass(frozen=True, eq=False)
class Survival(Records):
    """`y` has the fields event and time. The output is the log relative hazard."""

    horizon: float = 0.0  # the time at which the chance of no event is predicted

    kind: ClassVar[str] = "survival"
    guess: ClassVar[str] = "Guessing"
    method: ClassVar[str] = "Hazards were proportional (Cox 1972), and ties were treated as by Efron (1977)."
    needs_intercept: ClassVar[bool] = True

    @classmethod
    def of(cls, records: np.ndarray, weights: np.ndarray) -> Self:
        event_times = records["time"][records["event"]]
        return cls(records, weights, horizon=float(np.median(event_times)) if len(event_times) else 0.0)

    def risk_sets(self, weights: np.ndarray) -> RiskSets:
        return RiskSets(self.y["time"], self.y["event"], weights)

    @cached_property
    def _risks(self) -> RiskSets:
        return self.risk_sets(self.weights / self.weights.mean())

    def for_training(self) -> Self:
        if not self.y["event"].any():
            raise ValueError("y has no event: every time is censored, so there is no hazard to learn.")
        if not self.weights[self.y["event"]].any():
            raise ValueError("Every sample with an event has the weight 0.")
        return self

    def as_y(self, index: np.ndarray | None = None) -> np.ndarray:
        return self.y

    @property
    def strata(self) -> np.ndarray:
        return self.y["event"].astype(np.int64)

    def obstacle(self, rows: np.ndarray) -> str | None:
        return None if self.y["event"][rows].any() else "no event"

    def describe(self) -> str:
        events = self.y["event"].sum()
        return (
            f"{events:,} events and {len(self.y) - events:,} censored times, up to {self.y['time'].max():.4g}"
        )

    def rises(self, name: str | None) -> str:
        return "a higher hazard"

    def guide(self) -> np.ndarray:
        expected = self.risk_sets(np.ones(len(self.y))).expected(np.zeros(len(self.y)))
        return np.tanh(self.y["event"] - expected)

    def identity(self) -> dict[str, np.ndarray]:
        return {"event": self.y["event"], "time": self.y["time"]}

    def eta_of_covariates(self, covariates: np.ndarray) -> np.ndarray:
        """The log relative hazards of Cox's model without X."""
        return self._risks.fit(covariates.T, ridge=_SLIGHT) @ covariates.T

    def working(self, covariates: np.ndarray, pilot: Pilot | None = None) -> Working:
        """The martingale residuals of the covariates alone; or a Newton step from the pilot's hazards."""
        if pilot is None:
            return self.newton_step(self.eta_of_covariates(covariates), even_share=1.0)
        columns = np.vstack([pilot.score, covariates.T])
        coef = self._risks.fit(columns, ridge=_SLIGHT)
        return self.newton_step(coef @ columns if coef[0] > 0 else self.eta_of_covariates(covariates))

    def newton_step(self, eta: np.ndarray, even_share: float = _EVEN_SHARE) -> Working:
        """The weighted least squares of a step from `eta`, with the diagonal of the Hessian."""
        expected = self._risks.expected(eta)
        mean_curvature = np.average(expected, weights=self._risks.weights)
        curvature = (1 - even_share) * expected + even_share * mean_curvature
        return Working(eta + (self.y["event"] - expected) / curvature, self.weights * curvature)

    @property
    def needs_pilot(self) -> bool:
        return True

    def calibrate(self, score: np.ndarray, known: np.ndarray, covariates: np.ndarray) -> Calibration:
        risks = self.risk_sets(self._risks.weights * known)
        gain = risks.fit(np.vstack([score, covariates.T]), ridge=_SLIGHT)[0]
        gain = max(gain, LEAST_SPREAD / (score.std() or 1))
        slopes = risks.fit(covariates.T, gain * score, _SLIGHT)
        level, baseline = centred_baseline(risks, gain * score + slopes @ covariates.T)
        return Calibration(float(gain), level, slopes, baseline)

    def observed(self, rows: np.ndarray) -> Columns:
        return {"observed": self.y["time"][rows], "event": self.y["event"][rows].astype(np.int64)}

    def columns(self, model: Predicts, X: object) -> Columns:
        columns = super().columns(model, X)
        if hasattr(model, "predict_survival") and self.horizon:
            columns["survival"] = to_numpy(model.predict_survival(X, [self.horizon]))[:, 0]
        return columns

    @property
    def headline(self) -> str:
        return "concordance"

    def statistic(
        self, values: np.ndarray, weights: np.ndarray, outputs: np.ndarray, folds: np.ndarray
    ) -> np.ndarray:
        y = self.decode(values)
        return concordance_in_folds(y["time"], y["event"], weights, outputs[..., 0], folds)

    def needs_pooling(self, rows: np.ndarray, folds: np.ndarray) -> bool:
        return len(rows) < 4 * len(np.unique(folds))

    def null_spread(self, rows: np.ndarray, units: np.ndarray) -> float:
        cases = np.unique(units[rows][self.y["event"][rows]])
        return float(np.sqrt(1 / (9 * max(1, len(cases)))))

    def without_x(
        self, design: np.ndarray, values: np.ndarray, weights: np.ndarray, train: np.ndarray
    ) -> np.ndarray:
        outputs = []
        for y, sample_weights in zip(self.decode(values[:, train]), weights[:, train]):
            risks = RiskSets(y["time"], y["event"], sample_weights / sample_weights.mean())
            outputs.append(design @ risks.fit(design[train].T, ridge=_RIVALS_SLIGHT))
        return np.stack(outputs)[..., None]

    def residuals(self, output: np.ndarray, train: np.ndarray | None = None) -> np.ndarray:
        weights = self.weights if train is None else self.weights * np.isin(np.arange(len(self.y)), train)
        return (self.y["event"] - self.risk_sets(weights).expected(output[:, 0]))[:, None]

    def flat(self, designs: list[Tensor], fixed: np.ndarray, train: np.ndarray) -> np.ndarray:
        """A ridge on the martingale residuals without X."""
        residuals = self.residuals(np.zeros((len(self.y), 1)), train)
        return fit_ridge(designs, fixed, residuals, self.weights, train)

    @cached_property
    def marks(self) -> np.ndarray:
        expected = self.risk_sets(self.weights).expected(np.zeros(len(self.y)))
        return np.column_stack([self.y["event"], expected])

    def as_one_column(self) -> np.ndarray:
        return self.marks[:, 0] - self.marks[:, 1]

    def sort_key(self) -> np.ndarray:
        return self.y["time"]

    def contrasts(self, values: np.ndarray) -> np.ndarray:
        return self.as_one_column()[self.holders(values)][:, None]


def centred_baseline(risks: RiskSets, eta: np.ndarray) -> tuple[float, Baseline]:
    """The level that makes `eta` 0 on average, and the baseline hazard once that is added."""
    level = -float(np.average(eta, weights=risks.weights))
    return level, Baseline(risks.times, risks.baseline(eta + level))
