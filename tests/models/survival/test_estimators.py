import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg

import tensorreg
from tensorreg import AutoTensorSurvival
from tests.runner.command import arrays, attempt, run


def cohort(n, rng, shape=(4, 3), ties=False):
    X, age = rng.standard_normal((n, *shape)), rng.uniform(40, 80, n)
    eta = X[:, 0, 0] - 0.5 * X[:, 1, 0] + 0.05 * (age - 60)
    time, censor = rng.exponential(np.exp(-eta)), rng.exponential(2, n)
    seen = np.minimum(time, censor)
    return X, pd.DataFrame({"time": seen.round(1) if ties else seen, "event": 1 * (time < censor)}), age, eta


def test_the_unpenalised_flat_case_is_statsmodels(rng):
    X, y, age, _ = cohort(150, rng, (2, 2), ties=True)
    model = AutoTensorSurvival(alpha=0).fit(X, y, age)
    theirs = PHReg(y["time"], np.c_[X.reshape(150, -1), age], y["event"], ties="efron").fit().params
    assert_allclose(np.r_[model.coef_.ravel(), model.covariate_coef_], theirs, atol=1e-5)


def test_hazards_and_curves_are_calibrated_with_gaps_and_weights(rng):
    (X, y, age, _), (new, _, old, eta) = cohort(600, rng), cohort(500, rng)
    X[rng.random(X.shape) < 0.02] = np.nan
    model = AutoTensorSurvival().fit(X, y.to_records(index=False), age, rng.uniform(1000, 2000, 600))
    assert np.polyfit(model.predict(new, old), eta, 1)[0] == pytest.approx(1, abs=0.15)
    curves = model.predict_survival(new, [0, 0.5, 1], old)
    assert np.abs(curves - np.exp(-np.outer(np.exp(eta), [0, 0.5, 1]))).mean() < 0.04
    assert model.covariate_coef_ == pytest.approx([0.05], abs=0.012)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"time": -1.0}, "negative"),
        ({"event": 0}, "no event"),
        ({"event": np.arange(30) % 3}, "0, 1, 2"),
        ({"time": np.nan}, "missing"),
    ],
)
def test_bad_outcomes(rng, change, cause):
    X, y, *_ = cohort(30, rng)
    with pytest.raises(ValueError, match=cause):
        AutoTensorSurvival().fit(X, y.assign(**change))
    with pytest.raises(ValueError, match="event and time"):
        AutoTensorSurvival().fit(X, y["time"].to_numpy())


def test_the_runner_scores_tests_reports_and_validates(rng, tmp_path):
    X, y, age, _ = cohort(160, rng)
    data = [
        *arrays(tmp_path, X, y.assign(age=age)),
        "data.target=time",
        "data.event=event",
        "data.covariates=[age]",
    ]
    result = run(tmp_path / "out", "model=ridge", "task.folds=3", "task.entry_test=99", *data)
    answer = result.metrics["answer"]
    assert answer["score_name"] == "concordance" and answer["score"] > answer["covariates_score"] + 0.08
    assert "Kaplan" in result.page and "Calibration" in result.page
    assert np.load(result.folder / "entry_pvalues.npy")[0, 0] == 0.01
    applied = run(
        tmp_path / "new", "task=predict", f"checkpoint={result.folder}", "task.permutations=19", *data[:3]
    )
    model = tensorreg.load(result.folder / "model.safetensors")
    assert applied.metrics["scores"]["concordance"] == pytest.approx(model.score(X, y, age))
    assert "model=auto" in attempt(tmp_path / "no", "model=surf", *data).err
