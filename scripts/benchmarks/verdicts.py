"""How often `evaluate` makes a false claim, on designs that have fooled it, and how often a true one."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit
from sklearn.model_selection import LeaveOneGroupOut
from sklearn.neighbors import KNeighborsRegressor

import tensorreg
from scripts.benchmarks.harness import Bench, part

STUDIES, STUDIES_WITH_EFFECT, PERMUTATIONS = 200, 40, 19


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


Design = Callable[[Draw], dict[str, Any]]
DESIGNS: list[Design] = [
    *(plain, rare_classes, balanced_weights, binomial_link, exposure, age_curve, age_wave_in_classes),
    *(age_step, age_by_sex, held_out_sites, one_patient_out, entered_twice, exported_twice, repeated_ids),
    *(wild_target, survey_weights, neighbours_with_covariates, few_samples, new_site),
    *(survival_with_age, several_outcomes, grades_with_age),
]


def claims(design: Design, effect: float, count: int, permutations: int = 0) -> np.ndarray:
    """The share of `count` studies with the claim about X: without the permutation test, and with it.

    With covariates that claim is "adds to the covariates", and else "beyond chance".
    """
    made = []
    for seed in range(count):
        data = design(Draw(np.random.default_rng(seed), effect))
        with warnings.catch_warnings(action="ignore"):
            found = tensorreg.evaluate(**data, n_permutations=permutations, baseline=False, random_state=seed)
        key = "better_than_covariates" if "covariates" in data else "better_than_chance"
        untested = type(found)(**{k: v for k, v in vars(found).items() if k != "permutation_test"})
        made.append([bool(each.answer[key]) for each in (untested, found)])
    return np.mean(made, 0)


@part
def nulls(bench: Bench) -> None:
    """False claims in 200 null studies of each design, with the power at an effect of 1 beside them."""
    # 5%, and what sampling error adds to it in all but one of 40 designs.
    most = 100 * stats.binom.ppf(0.975, STUDIES, 0.05) / STUDIES
    for design in DESIGNS:
        false = claims(design, 0.0, STUDIES, PERMUTATIONS)
        power = claims(design, 1.0, STUDIES_WITH_EFFECT, PERMUTATIONS)
        for how, share, found in zip(("by the interval", "by permutations"), false, power):
            title = f"{design.__name__.replace('_', ' ')}, {how}"
            bench.figure(title, 100 * share, "%", at_most=most, note=f"(power {found:.0%})")


@part
def entries(bench: Bench) -> None:
    """The family-wise error of entry_test in 1,000 null studies of confounded and of grouped designs."""
    for design in (plain, age_curve, age_wave_in_classes, held_out_sites, one_patient_out, survival_with_age):
        found = []
        for seed in range(1000):
            data = {
                k: v
                for k, v in design(Draw(np.random.default_rng(seed), 0.0)).items()
                if k not in ("estimator", "cv")
            }
            found.append(
                tensorreg.entry_test(**data, n_permutations=99, random_state=seed).pvalues.min() <= 0.05
            )
        bench.figure(design.__name__.replace("_", " "), 100 * np.mean(found), "%", at_most=6.4)
