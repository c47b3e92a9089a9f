import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg

import tensorreg
from tensorreg import TensorGLM, TensorGLMCV
from tests.models.survival.test_estimators import cohort


def test_the_unpenalised_full_rank_fit_is_statsmodels(rng):
    X, y, age, _ = cohort(150, rng, (2, 2), ties=True)
    model = TensorGLM(2, tol=1e-8).fit(X, y, age)
    theirs = PHReg(y["time"], np.c_[X.reshape(150, -1), age], y["event"], ties="efron").fit()
    assert_allclose(np.r_[model.coef_.ravel(), model.covariate_coef_], theirs.params, atol=1e-5)
    assert model.log_likelihood_ == pytest.approx(theirs.llf)
    assert model.n_parameters_ == 5
    assert model.converged_


def test_the_lasso_meets_the_optimality_conditions_of_the_partial_likelihood(rng):
    X, y, _, _ = cohort(200, rng, (6, 1), ties=True)
    X = X[:, :, 0]
    model = TensorGLM(family="cox", alpha=0.05, tol=1e-8).fit(X, y)
    theirs = PHReg(y["time"], X, y["event"], ties="efron")
    slopes = theirs.score(model.coef_) / 200
    active = model.coef_ != 0
    assert 2 <= active.sum() < 6
    assert_allclose(slopes[active], 0.05 * np.sign(model.coef_[active]), atol=1e-5)
    assert (np.abs(slopes[~active]) <= 0.05).all()
    penalty = 0.05 * np.abs(model.coef_).sum()
    assert model.objective_ == pytest.approx(penalty - theirs.loglike(model.coef_) / 200)


def test_the_tuned_model_is_sparse_and_its_curves_are_calibrated(rng):
    X, y, age, _ = cohort(500, rng, (8, 6))
    new, _, new_age, eta = cohort(500, rng, (8, 6))
    model = TensorGLMCV().fit(X, y, age)
    assert (model.coef_ == 0).mean() > 0.3
    assert np.corrcoef(model.predict(new, new_age), eta)[0, 1] > 0.97
    assert abs(model.predict(X, age).mean()) < 1e-8
    curves = model.predict_survival(new, [0, 0.5, 1], new_age)
    assert np.abs(curves - np.exp(-np.outer(np.exp(eta), [0, 0.5, 1]))).mean() < 0.04


def test_stability_selection_finds_the_true_rows(rng):
    X, y, _, _ = cohort(200, rng, (8, 3))
    selected = tensorreg.stability_selection(TensorGLM(alpha=0.08, standardize=True, tol=1e-2), X, y).selected
    assert selected[0][0] and not selected[0][2:].any()


def test_what_a_cox_model_lacks_is_refused(rng):
    X, y, age, _ = cohort(60, rng)
    with pytest.raises(ValueError, match="no standard errors"):
        TensorGLM().fit(X, y).inference(X, y)
    with pytest.raises(ValueError, match="takes no offset"):
        TensorGLM().fit(X, y, offset=age)
    with pytest.raises(ValueError, match="takes no link"):
        TensorGLM(family="cox", link="log").fit(X, y)


def test_firth_and_an_offset_for_new_samples_are_refused_by_name(rng):
    X, y, _, _ = cohort(40, rng, (2, 2))
    with pytest.raises(ValueError, match="Cox model takes no firth"):
        TensorGLM(firth=True).fit(X, y)
    with pytest.raises(ValueError, match="takes no offset"):
        TensorGLM().fit(X, y).predict(X, offset=np.ones(40))
