"""What takes no outcome gives its usual answer under autocast too. `tests/outcomes` has the other models."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal

import tensorreg
from tensorreg import diagnostics, views

RNG = np.random.default_rng(0)
SHAPE = (20, 4, 32)
X = (RNG.standard_normal(SHAPE) + 9 * np.einsum("i,j,k->ijk", *map(RNG.random, SHAPE))).astype(np.float32)


def decomposition():
    model = tensorreg.SparseCP(1).fit(X)
    parts = [model.transform(X), model.inverse_transform(X[:2, 0, :1]), model.reconstruct(), model.score(X)]
    parts += [model.impute(np.where(X > 2, np.nan, X)), diagnostics.sample_influence(model, X).iloc[:, :2]]
    parts += [diagnostics.explained_variance(model, X), diagnostics.core_consistency(model, X)]
    return np.concatenate([np.ravel(part) for part in parts])


JOBS = {
    "SparseCP": decomposition,
    "SparseCPCV": lambda: tensorreg.SparseCPCV(max_rank=2).fit(X[..., :6]).weights_,
    "surf_path": lambda: tensorreg.surf_path(X, X[:, 0, 0]).coef(-1),
    "SURFRegressor": lambda: tensorreg.SURFRegressor(1).fit(X, X[:, 0, 0]).predict(X),
    "MultiwayDWD": lambda: tensorreg.MultiwayDWD().fit(X, np.arange(20) % 2).decision_function(X),
    "Covariance": lambda: views.Covariance().fit_transform(X),
    "RandomFilters": lambda: views.RandomFilters().fit_transform(X),
    "RadialFeatures": lambda: views.RadialFeatures().fit_transform(X),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", JOBS)
def test_autocast_changes_no_answer(name):
    with torch.autocast("cpu"):
        found = JOBS[name]()
    assert_array_equal(found, JOBS[name]())
