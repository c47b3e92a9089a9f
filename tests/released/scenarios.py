"""Small studies, and what the public API says of them.

The files in `v3` hold what the third release said. They are never made again. A later release adds a folder
of its own with `python -m tests.released.scenarios FOLDER`.
"""

import json
import pickle
import sys
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import tensorreg
from tensorreg.runtime import checkpoint

N = 60
VIEWS = ["linear", "strongest", "radial"]
# Each is a model, with the kind of outcome that it is given.
PAIRS = {
    "ridge-numbers": lambda: tensorreg.TensorRidge(),
    "ridge-two": lambda: tensorreg.TensorRidgeClassifier(),
    "ridge-classes": lambda: tensorreg.TensorRidgeClassifier(class_weight="balanced"),
    "ridge-grades": lambda: tensorreg.TensorRidgeClassifier(ordinal=True),
    "ridge-several": lambda: tensorreg.TensorRidge(),
    "ridge-survival": lambda: tensorreg.AutoTensorSurvival(["ridge"]),
    "exact-survival": lambda: tensorreg.AutoTensorSurvival(alpha=5.0),
    "auto-numbers": lambda: tensorreg.AutoTensorRegressor(cv=3),
    "auto-two": lambda: tensorreg.AutoTensorClassifier(cv=3),
    "auto-classes": lambda: tensorreg.AutoTensorClassifier(cv=3),
    "auto-grades": lambda: tensorreg.AutoTensorClassifier(cv=3, ordinal=True),
    "auto-several": lambda: tensorreg.AutoTensorRegressor(cv=3),
    "auto-survival": lambda: tensorreg.AutoTensorSurvival(cv=3),
    "ensemble-numbers": lambda: tensorreg.TensorEnsembleRegressor(VIEWS, cv=3),
    "ensemble-classes": lambda: tensorreg.TensorEnsembleClassifier(VIEWS, cv=3),
    "arrays-numbers": lambda: tensorreg.TensorEnsembleRegressor(VIEWS[1:], cv=3),
    "arrays-two": lambda: tensorreg.TensorEnsembleClassifier(VIEWS[1:], cv=3),
    "glm-numbers": lambda: tensorreg.TensorGLMCV((1,), alphas=[0.02, 0.2], cv=3, missing="impute"),
    "glm-counts": lambda: tensorreg.TensorGLM(family="poisson", alpha=0.02, missing="impute"),
    "glm-classes": lambda: tensorreg.TensorLogisticRegression(alpha=0.02, missing="impute"),
    "dwd-two": lambda: tensorreg.MultiwayDWD(l1=0.01, missing="impute"),
    "surf-numbers": lambda: tensorreg.SURFRegressor(2, cv=3, max_steps=60, missing="impute"),
}
DESIGNS = ("plain", "full")
EVALUATED = [name for name in PAIRS if not name.startswith(("auto", "exact", "ensemble"))]
PERMUTED = ["ridge-numbers", "ridge-two", "ridge-grades", "ridge-several", "glm-counts"]
PICKLED = ["ridge-numbers", "ridge-two", "ridge-grades", "ridge-several", "ridge-survival", "arrays-two"]
METHODS = ("predict", "decision_function", "predict_proba")


def outcome(kind, signal, rng):
    thirds = np.digitize(signal, np.quantile(signal, [1 / 3, 2 / 3]))
    names = np.array(["mild", "moderate", "grave"])
    times = rng.exponential(np.exp(-signal)).round(2)
    return {
        "numbers": signal,
        "counts": rng.poisson(np.exp(signal / 2)).astype(float),
        "two": np.where(signal > 0, "ill", "well"),
        "classes": names[thirds],
        "grades": pd.Categorical(names[thirds], names, ordered=True),
        "several": np.column_stack([signal, 10 * signal, -signal]) + rng.normal(size=(N, 3)),
        "survival": np.rec.fromarrays([times < 3, times.clip(max=3)], names="event,time"),
    }[kind]


def study(name, design):
    """The arguments of `fit`. The full design has a site, an age, subjects, weights, gaps and a copy."""
    rng = np.random.default_rng(3)
    model, kind = name.split("-")
    X = rng.normal(size=(N, 4, 3)) + rng.normal(size=(N, 1, 1))
    other = rng.normal(size=(N, 5))
    age = rng.normal(size=N)
    signal = X[:, 0, 0] - X[:, 1, 1] + np.abs(X[:, 2, 2]) - 1 + 0.5 * (other[:, 0] + age + rng.normal(size=N))
    given = {"y": outcome(kind, signal, rng)}
    if design == "full":
        X[rng.random(X.shape) < 0.05] = np.nan
        X[1] = X[0]
        other[:6] = np.nan
        given["covariates"] = pd.DataFrame({"age": age, "site": np.array(list("abc"))[np.arange(N) % 3]})
        given["sample_weight"] = rng.integers(1, 3, N).astype(float)
        given["groups"] = np.arange(N) // 2
        if kind == "several":
            given["y"][::7, 1] = np.nan
    return {"X": {"anatomy": X, "blood": other} if model == "arrays" else X, **given}


def fitted(name, design):
    model = PAIRS[name]()
    given = study(name, design)
    if "cv" not in model.get_params() and not name.startswith("ridge"):
        given.pop("groups", None)
    return model.fit(**given)


def answers_of_model(model, name, design):
    given = study(name, design)
    new = {"X": given["X"], "covariates": given.get("covariates")}
    answers = {method: getattr(model, method)(**new) for method in METHODS if hasattr(model, method)}
    answers["score"] = model.score(y=given["y"], **new)
    if hasattr(model, "predict_survival"):
        answers["survival"] = model.predict_survival(times=[0.5, 2], **new)
    if hasattr(model, "predict_interval"):
        answers["interval"] = model.predict_interval(**new, confidence=0.8)[0]
    for key in ("coef_", "intercept_", "covariate_coef_", "weights_", "importances_", "thresholds_"):
        if getattr(model, key, None) is not None:
            answers[key] = getattr(model, key)
    if hasattr(model, "blend_"):
        answers["blend"] = list(model.blend_.values())
    return answers


def evaluation(name, design):
    count = 5 if name in PERMUTED else 0
    model = PAIRS[name]()
    return tensorreg.evaluate(model, **study(name, design), cv=3, n_permutations=count, random_state=0)


def answers_of_evaluation(result):
    answers = {f"predictions {key}": column.to_numpy() for key, column in result.predictions.items()}
    for rival in [*result.contenders, result.chance, *result.checks, *result.variants]:
        answers[f"scores of {rival.name}"] = list(rival.scores.values())
    if result.permutation_test is not None:
        test = result.permutation_test
        answers["permutations"] = [test.score, test.pvalue, *test.null_scores]
    if len(result.by_group):
        answers["sites"] = result.by_group["group"].to_numpy()
        answers["scores of sites"] = result.by_group.filter(regex="^(?!group$|.*_lower$|.*_upper$)").to_numpy(
            float
        )
    return answers | {"verdict": result.answer["verdict"]}


def answers_of_permutations(name, design):
    test = tensorreg.permutation_test(PAIRS[name](), **study(name, design), n_permutations=5, cv=3)
    return {"scores": [test.score, test.pvalue, test.covariate_score or 0, *test.null_scores]}


def answers_of_entries(name, design):
    given = study(name, design)
    given.pop("sample_weight", None)
    test = tensorreg.entry_test(**given, n_permutations=39)
    return {"statistics": test.statistics, "pvalues": test.pvalues}


def answers_of_bootstrap(name, design):
    result = tensorreg.bootstrap(PAIRS[name](), **study(name, design), n_resamples=4)
    return {"weights": result.resampled_weights}


def _fit_and_answer(name, design):
    return answers_of_model(fitted(name, design), name, design)


def _evaluate_and_answer(name, design):
    return answers_of_evaluation(evaluation(name, design))


SCENARIOS = {
    f"{title} {name} {design}": partial(run, name, design)
    for title, run, names in [
        ("fit", _fit_and_answer, PAIRS),
        ("evaluate", _evaluate_and_answer, EVALUATED),
        ("permute", answers_of_permutations, ["ridge-numbers", "ridge-classes", "ridge-survival", "dwd-two"]),
        ("entries", answers_of_entries, ["ridge-numbers", "ridge-classes", "ridge-survival"]),
        ("bootstrap", answers_of_bootstrap, ["ridge-numbers", "ridge-two", "glm-counts"]),
    ]
    for name in names
    for design in DESIGNS
}


def as_json(answers):
    return {key: np.asarray(values).tolist() for key, values in answers.items()}


def recorded(scenario):
    """A scenario's answers and its warnings, as JSON values."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        answers = SCENARIOS[scenario]()
    messages = {str(each.message) for each in caught if issubclass(each.category, UserWarning)}
    return as_json(answers) | {"warnings": sorted(messages)}


# Whole numbers from a formula, so that the fingerprint of X is the same on every machine.
WHOLE_X = (np.arange(N * 5 * 4) ** 3 % 1009 % 11 - 5.0).reshape(N, 5, 4)
WHOLE_Y = WHOLE_X[:, :2, :2].sum((1, 2)) - WHOLE_X[:, 3:, 3].sum(1) + np.arange(N) ** 2 % 7
RECORDS = np.rec.fromarrays([np.arange(N) % 4 > 0, 60 - WHOLE_Y], names="event,time")
TABLE = np.column_stack([WHOLE_Y, WHOLE_X[:, 0, 0] + np.arange(N) % 3, np.arange(N) % 5])
ARRAYS = {"first": WHOLE_X[:, :3], "second": WHOLE_X[:, 3:]}
GRADES = np.digitize(WHOLE_Y, [0, 6])
INTERRUPTED = {
    "survival": lambda: tensorreg.AutoTensorSurvival(cv=2).fit(WHOLE_X, RECORDS).coef_,
    "several": lambda: tensorreg.AutoTensorRegressor().fit(WHOLE_X, TABLE).coef_,
    "grades": lambda: tensorreg.AutoTensorClassifier(cv=2, ordinal=True).fit(WHOLE_X, GRADES).coef_,
    "arrays": lambda: tensorreg.TensorEnsembleRegressor(VIEWS, cv=2).fit(ARRAYS, WHOLE_Y).predict(ARRAYS),
    "permutations": lambda: (
        tensorreg.permutation_test(
            tensorreg.TensorGLM(alpha=0.1), WHOLE_X, WHOLE_Y, n_permutations=3, cv=2
        ).null_scores
    ),
}


def checkpointed(compute, path, stop=None):
    """The result of `compute` and how many checkpoints it wrote. It is interrupted after `stop` of them."""
    write = checkpoint.write_states
    writes = []

    def counted(*arguments):
        write(*arguments)
        writes.append(None)
        if len(writes) == stop:
            raise KeyboardInterrupt

    with mock.patch.object(checkpoint, "write_states", counted), tensorreg.checkpointing(path, interval=0):
        return compute(), len(writes)


def store(folder):
    for name in ("models", "evaluations", "checkpoints"):
        (folder / name).mkdir(parents=True)
    lines = [f"{json.dumps(scenario)}: {json.dumps(recorded(scenario))}" for scenario in SCENARIOS]
    (folder / "answers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    warnings.simplefilter("ignore")
    for name in PAIRS:
        model = fitted(name, "full")
        tensorreg.save(model, folder / "models" / f"{name}.safetensors")
        (folder / "models" / f"{name}.pickle").write_bytes(pickle.dumps(model))
    for name in [*PICKLED, "glm-counts"]:
        (folder / "evaluations" / f"{name}.pickle").write_bytes(pickle.dumps(evaluation(name, "full")))
    for name, compute in INTERRUPTED.items():
        path = folder / "checkpoints" / f"{name}.safetensors"
        with suppress(KeyboardInterrupt):
            checkpointed(compute, path, stop=max(2, checkpointed(compute, path)[1] * 2 // 3))


if __name__ == "__main__":
    store(Path(sys.argv[1]))
