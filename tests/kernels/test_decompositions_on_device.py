"""The decompositions beyond plain PARAFAC on a simulated GPU."""

import numpy as np
import pytest
import scipy.sparse
from sklearn.base import clone

import tensorreg as tr
from tests.kernels.simulated import simulated_gpu

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # the fits are cut short

_RNG = np.random.default_rng(0)
COUNTS = _RNG.poisson(np.einsum("ir,jr,kr", *(_RNG.gamma(2, 1, (size, 2)) for size in (6, 5, 4)))).astype(
    float
)
GAPPED = np.where(_RNG.random(COUNTS.shape) < 0.1, np.nan, COUNTS)
SHORT = {"max_iter": 2, "n_init": 1}


@pytest.mark.parametrize(
    ("model", "Z"),
    [
        (tr.SparseCP(2, loss="poisson", alpha=0.1, **SHORT), GAPPED),
        (
            tr.SparseCPCV(1, loss="poisson", alphas=2, criterion="cv", cv=2, **SHORT),
            scipy.sparse.coo_array(GAPPED),
        ),
        (tr.SparseCP(2, alpha=0.1, **SHORT), {"tensor": GAPPED, "matrix": COUNTS[..., 0]}),
        (tr.PARAFAC2(2, **SHORT), [COUNTS[0], COUNTS[1, 1:], COUNTS[2]]),
        (tr.PARAFAC2(1, nonnegative=True, **SHORT), GAPPED),
        (tr.Tucker(2, max_iter=3), GAPPED),
        (tr.Tucker(max_rank=2), COUNTS),
    ],
    ids=["counts", "sparse counts", "coupled", "PARAFAC2", "PARAFAC2 with gaps", "Tucker", "tuned Tucker"],
)
def test_the_cuda_branches_give_the_cpu_scores(model, Z):
    def scores(device):
        fitted = clone(model).set_params(device=device).fit(Z)
        if not scipy.sparse.issparse(Z):
            fitted.impute(Z)
        return fitted.scores_, fitted.transform(Z)

    expected = scores("cpu")
    with simulated_gpu() as activity:
        np.testing.assert_allclose(scores("cuda"), expected, atol=1e-6)
    assert activity.launches["poisson"] if getattr(model, "loss", "") == "poisson" else activity.operations


def test_a_sweep_of_counts_is_a_launch_for_each_mode_and_one_wait():
    def cost(sweeps):
        start = [np.linspace(1, 2, 2 * size).reshape(size, 2) for size in COUNTS.shape]
        with simulated_gpu() as activity:
            tr.SparseCP(2, loss="poisson", init=start, tol=0, max_iter=sweeps, device="cuda").fit(COUNTS)
        return activity.totals()[[0, 2]]

    assert (cost(6) - cost(2)).tolist() == [4 * 3, 4]
