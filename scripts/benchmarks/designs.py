"""Simulated studies that can fool a verdict. Each is a null study at an effect of 0."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal, stats
from scipy.special import expit
from sklearn.model_selection import LeaveOneGroupOut
from sklearn.neighbors import KNeighborsRegressor

import tensorreg


@dataclass
class Draw:
    """Samples of 3 × 2. `signal` is what X may add to y: 0 in a null study."""

    rng: np.random.Generator
    effect: float
    n: int = 100
    X: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.X = self.rng.standard_normal((self.n, 3, 2))
        self.signal, self.noise = self.effect * self.X[:, 0, 0], self.rng.standard_normal(self.n)
        self.age = self.rng.uniform(-2, 2, self.n)

    def following(self, values: np.ndarray) -> np.ndarray:
        """X, with `values` along a random pattern."""
        return self.X + np.multiply.outer(values, self.rng.standard_normal((3, 2)))


def _ridge(**options: Any) -> Any:
    return tensorreg.TensorRidge("independent", standardize=False, summary_rank=1, **options)


def _classifier(**options: Any) -> Any:
    return tensorreg.TensorRidgeClassifier("independent", standardize=False, summary_rank=1, **options)


def _glm(family: str) -> Any:
    return tensorreg.TensorGLM(1, family=family, alpha=0.02, n_init=1, tol=1e-3)


def plain(d: Draw) -> dict[str, Any]:
    return {"estimator": _ridge(), "X": d.X, "y": d.signal + d.noise}


def rare_classes(d: Draw) -> dict[str, Any]:
    y = np.digitize(stats.rankdata(d.signal + d.noise) / d.n, [0.075, 0.925])
    return {"estimator": _classifier(), "X": d.X, "y": y}


def balanced_weights(d: Draw) -> dict[str, Any]:
    y = d.age + d.signal + d.noise > 1.3
    return {"estimator": _classifier(class_weight="balanced"), "X": d.X, "y": y, "covariates": d.age}


def binomial_link(d: Draw) -> dict[str, Any]:
    y = 1.0 * (d.rng.random(d.n) < expit(3 * d.age + 2 * d.signal))
    return {"estimator": _glm("binomial"), "X": d.X, "y": y, "covariates": d.age}


def exposure(d: Draw) -> dict[str, Any]:
    y = d.rng.poisson(np.exp(d.age + d.signal / 2))
    return {"estimator": _glm("poisson"), "X": d.following(d.age), "y": y, "offset": d.age}


def _confounded(d: Draw, values: np.ndarray, covariates: Any, model: Any = None) -> dict[str, Any]:
    y = values + d.signal + d.noise
    if model is not None and hasattr(model, "class_weight") and not isinstance(model, tensorreg.TensorRidge):
        y = y > np.median(y)
    return {"estimator": model or _ridge(), "X": d.following(values), "y": y, "covariates": covariates}


def age_curve(d: Draw) -> dict[str, Any]:
    return _confounded(d, 1.5 * d.age**2, d.age)


def age_wave_in_classes(d: Draw) -> dict[str, Any]:
    return _confounded(d, 2 * np.sin(2.5 * d.age), d.age, _classifier())


def age_step(d: Draw) -> dict[str, Any]:
    return _confounded(d, 3.0 * (d.age > 0.7), d.age)


def age_by_sex(d: Draw) -> dict[str, Any]:
    sex = d.rng.integers(0, 2, d.n)
    return _confounded(d, d.age * (2 * sex - 1), np.column_stack([d.age, sex]))


def held_out_sites(d: Draw) -> dict[str, Any]:
    site = np.arange(d.n) % 5
    X, y = d.X + d.rng.standard_normal((5, 3, 2))[site], d.rng.standard_normal(5)[site] + d.signal + d.noise
    return {"estimator": _ridge(), "X": X, "y": y, "covariates": pd.Series(site).astype(str), "groups": site}


def _subjects(d: Draw, size: int, own: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    groups = np.arange(d.n) // size
    return d.X[groups] + own * d.rng.standard_normal(d.X.shape), (d.signal + d.noise)[groups], groups


def one_patient_out(d: Draw) -> dict[str, Any]:
    X, y, groups = _subjects(Draw(d.rng, 2 * d.effect, 160), 10, 1.0)
    return {
        "estimator": _classifier(),
        "X": X,
        "y": y > np.median(y),
        "groups": groups,
        "cv": LeaveOneGroupOut(),
    }


def entered_twice(d: Draw) -> dict[str, Any]:
    X, y, _ = _subjects(d, 2, 0.0)
    return {"estimator": KNeighborsRegressor(3), "X": X, "y": y}


def exported_twice(d: Draw) -> dict[str, Any]:
    X, y, _ = _subjects(d, 2, 1e-3)
    return {"estimator": KNeighborsRegressor(3), "X": X, "y": y}


def repeated_ids(d: Draw) -> dict[str, Any]:
    X, y, groups = _subjects(d, 3, 0.3)
    return {"estimator": _ridge(), "X": X, "y": pd.Series(y, [f"p{own}" for own in groups])}


def wild_target(d: Draw) -> dict[str, Any]:
    d.X[0], d.noise[0] = 8 * d.X[0], 40
    return plain(d)


def survey_weights(d: Draw) -> dict[str, Any]:
    return _confounded(d, d.age, d.age) | {"sample_weight": d.rng.lognormal(7, 1, d.n)}


def neighbours_with_covariates(d: Draw) -> dict[str, Any]:
    other = d.rng.uniform(-2, 2, d.n)
    y, covariates = 3 * np.sin(d.age * other) + 2 * d.signal + d.noise, np.column_stack([d.age, other])
    return {"estimator": KNeighborsRegressor(7), "X": d.X[:, :1, :1], "y": y, "covariates": covariates}


def few_samples(d: Draw) -> dict[str, Any]:
    d = Draw(d.rng, 3 * d.effect, 16)
    return {"estimator": _classifier(), "X": d.X, "y": (y := d.signal + d.noise) > np.median(y)}


def new_site(d: Draw) -> dict[str, Any]:
    """An external validation of a model that learnt the curve of age from many samples."""
    data = age_curve(Draw(d.rng, d.effect, 500))
    old, new = (
        {key: data[key][rows] for key in ("X", "y", "covariates")} for rows in (slice(400), slice(400, None))
    )
    return {"estimator": _ridge().fit(**old), **new, "cv": "prefit"}


def survival_with_age(d: Draw) -> dict[str, Any]:
    time = d.rng.exponential(np.exp(-(d.age**2) / 2 - d.signal))
    y = pd.DataFrame({"event": time < 1.5, "time": time.clip(max=1.5)})
    model = tensorreg.AutoTensorSurvival(["ridge"], summary_rank=1, missing="error")
    return {"estimator": model, "X": d.following(d.age**2), "y": y, "covariates": d.age}


def several_outcomes(d: Draw) -> dict[str, Any]:
    y = np.outer(d.age**2 + d.signal + d.noise, [1, 100, 0.1]) + d.rng.standard_normal((d.n, 3)) * [
        1,
        100,
        0.1,
    ]
    y[d.rng.random(y.shape) < 0.05] = np.nan
    return {"estimator": _ridge(), "X": d.following(d.age**2), "y": y, "covariates": d.age}


def grades_with_age(d: Draw) -> dict[str, Any]:
    y = np.digitize(d.age**2 + d.signal + d.noise, [0, 1.5, 3])
    return {"estimator": _classifier(ordinal=True), "X": d.following(d.age**2), "y": y, "covariates": d.age}


def age_by_sex_at_many_sites(d: Draw) -> dict[str, Any]:
    d = Draw(d.rng, d.effect * 0.7, 200)
    table = pd.DataFrame(
        {"age": d.age, "sex": d.rng.integers(0, 2, d.n), "site": (np.arange(d.n) % 20).astype(str)}
    )
    return _confounded(d, d.age * (2 * table["sex"].to_numpy() - 1), table)


def age_curve_by_sex(d: Draw) -> dict[str, Any]:
    d = Draw(d.rng, d.effect * 0.7, 200)
    sex = d.rng.integers(0, 2, d.n)
    return _confounded(d, (d.age**2 - 4 / 3) * (2 * sex - 1), np.column_stack([d.age, sex]))


def age_slope_by_site(d: Draw) -> dict[str, Any]:
    site = np.arange(d.n) % 5
    table = pd.DataFrame({"age": d.age, "site": site.astype(str)})
    return _confounded(d, d.age * d.rng.standard_normal(5)[site], table)


def plain_age(d: Draw) -> dict[str, Any]:
    return _confounded(d, d.age, d.age)


def _autocorrelated(values: np.ndarray, memory: float) -> np.ndarray:
    start = values[:1] * memory
    return signal.lfilter([(1 - memory**2) ** 0.5], [1, -memory], values, axis=0, zi=start)[0]


def series(d: Draw) -> dict[str, Any]:
    d = Draw(d.rng, d.effect, 150)
    X = _autocorrelated(d.X, 0.9)
    return {"estimator": _ridge(), "X": X, "y": d.effect * X[:, 0, 0] + _autocorrelated(d.noise, 0.9)}


def drift(d: Draw) -> dict[str, Any]:
    d = Draw(d.rng, d.effect, 150)
    return _confounded(d, np.linspace(-1.2, 1.2, d.n), None)


def batches(d: Draw) -> dict[str, Any]:
    d = Draw(d.rng, d.effect, 150)
    batch = np.sort(d.rng.integers(0, 10, d.n))
    X = d.X + d.rng.standard_normal((10, 3, 2))[batch]
    return {"estimator": _ridge(), "X": X, "y": d.signal + d.noise + d.rng.standard_normal(10)[batch]}


def series_in_stretches(d: Draw) -> dict[str, Any]:
    return series(d) | {"order": "rows"}


def drift_in_stretches(d: Draw) -> dict[str, Any]:
    return drift(d) | {"order": "rows"}


def batches_in_stretches(d: Draw) -> dict[str, Any]:
    return batches(d) | {"order": "rows"}


def sorted_by_target(d: Draw) -> dict[str, Any]:
    y = d.signal + d.noise
    return {"estimator": _ridge(), "X": d.X[y.argsort()], "y": np.sort(y)}


def sorted_by_class(d: Draw) -> dict[str, Any]:
    data = sorted_by_target(d)
    return data | {"estimator": _classifier(), "y": data["y"] > 0}


def subjects_with_own_slopes(d: Draw) -> dict[str, Any]:
    d = Draw(d.rng, d.effect, 240)
    subject = np.arange(d.n) // 15
    slopes = 0.4 * d.rng.standard_normal((16, 3, 2))[subject]
    y = d.signal + d.noise + (slopes * d.X).sum((1, 2))
    return {"estimator": _ridge(), "X": d.X, "y": y, "groups": subject}


# No rule or constant of the verdict was chosen on the designs below.


def wide_samples(d: Draw) -> dict[str, Any]:
    X = d.rng.standard_normal((d.n, 20, 15))
    return {"estimator": _ridge(), "X": X, "y": 0.4 * d.effect * X[:, :4, :4].sum((1, 2)) + d.noise}


def heavy_tails(d: Draw) -> dict[str, Any]:
    X = d.rng.standard_t(2.5, d.X.shape) * [1e-6, 1e3]
    y = d.effect * X[:, 0, 1] / 1e3 + d.rng.standard_t(2.5, d.n)
    return {"estimator": tensorreg.TensorRidge("independent", summary_rank=1), "X": X, "y": y}


def gaps_that_follow_age(d: Draw) -> dict[str, Any]:
    data = plain_age(d)
    data["X"][d.rng.random(d.X.shape) < expit(d.age - 2)[:, None, None]] = np.nan
    return data


def visits_with_age(d: Draw) -> dict[str, Any]:
    """Subjects have from one to eight visits, and one diagnosis that follows their age."""
    d = Draw(d.rng, 2 * d.effect, 40)
    subject = np.repeat(np.arange(d.n), d.rng.integers(1, 9, d.n))
    X = d.following(d.age)[subject] + 0.5 * d.rng.standard_normal((len(subject), 3, 2))
    y = (d.age + d.signal + d.noise > 0)[subject]
    return {"estimator": _classifier(), "X": X, "y": y, "covariates": d.age[subject], "groups": subject}


def skewed_dose(d: Draw) -> dict[str, Any]:
    dose = d.rng.lognormal(0, 1.2, d.n)
    return _confounded(d, np.log(dose), np.column_stack([dose, d.rng.standard_normal((d.n, 3))]))


def age_with_gaps(d: Draw) -> dict[str, Any]:
    age = np.where(d.rng.random(d.n) < 0.25, np.nan, d.age)
    return _confounded(d, d.age, age) | {"fill_covariates": True}


def runs_that_wander(d: Draw) -> dict[str, Any]:
    """Four runs of one subject, each a series of its own."""
    d = Draw(d.rng, d.effect, 200)
    X = _autocorrelated(d.X, 0.7)
    y = d.effect * X[:, 0, 0] + _autocorrelated(d.noise, 0.7) > 0
    return {"estimator": _classifier(), "X": X, "y": y, "groups": np.arange(d.n) // 50}


def unequal_sites(d: Draw) -> dict[str, Any]:
    """Sites differ in size, in the level and the spread of X, and in the share of cases."""
    site = d.rng.choice(6, d.n, p=[0.4, 0.25, 0.15, 0.1, 0.05, 0.05])
    X = d.X * d.rng.lognormal(0, 0.5, 6)[site, None, None] + d.rng.standard_normal((6, 3, 2))[site]
    y = np.linspace(-1, 1, 6)[site] + 1.5 * d.signal + d.noise > 0
    return {"estimator": _classifier(), "X": X, "y": y, "covariates": pd.Series(site).astype(str)}


Design = Callable[[Draw], dict[str, Any]]
DESIGNS: list[Design] = [
    *(plain, rare_classes, balanced_weights, binomial_link, exposure, age_curve, age_wave_in_classes),
    *(age_step, age_by_sex, held_out_sites, one_patient_out, entered_twice, exported_twice, repeated_ids),
    *(wild_target, survey_weights, neighbours_with_covariates, few_samples, new_site),
    *(survival_with_age, several_outcomes, grades_with_age, plain_age),
    *(age_by_sex_at_many_sites, age_curve_by_sex, age_slope_by_site, subjects_with_own_slopes),
    *(series, drift, batches, series_in_stretches, drift_in_stretches, batches_in_stretches),
    *(sorted_by_target, sorted_by_class),
]
UNTUNED_DESIGNS: list[Design] = [
    *(wide_samples, heavy_tails, gaps_that_follow_age, visits_with_age, skewed_dose, age_with_gaps),
    *(runs_that_wander, unequal_sites),
]
