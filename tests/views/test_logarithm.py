import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.stats import ortho_group

from tensorreg.views import Covariance
from tensorreg.views.logarithm import logarithm
from tests.kernels.simulated import simulated_gpu

SIZE, FLOOR = 40, 1e-6


def with_eigenvalues(values):
    basis = ortho_group.rvs(SIZE, random_state=0)
    return basis * values[:, None, :] @ basis.T


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-4)])
def test_a_gpu_takes_it_from_products(dtype, tolerance):
    least = 3e-6 if dtype == torch.float64 else 1e-3
    values = np.stack([np.geomspace(least, 1, SIZE), np.full(SIZE, 7.0), np.r_[1e6, np.full(SIZE - 1, 2e3)]])
    with simulated_gpu() as activity:
        logs = logarithm(torch.tensor(with_eigenvalues(values), dtype=dtype, device="cuda"), FLOOR).cpu()
    assert logs.dtype == dtype and not activity.operations["_linalg_eigh"]
    assert_allclose(logs, with_eigenvalues(np.log(values)), atol=tolerance)


def test_matrices_beyond_the_reach_of_products_are_floored_as_on_the_cpu():
    values = np.stack([np.geomspace(low, high, SIZE) for low, high in [(1, 2), (1e-8, 1e-4), (1e-2, 1e6)]])
    values = np.vstack([values, np.zeros(SIZE)])
    with simulated_gpu():
        logs = logarithm(torch.tensor(with_eigenvalues(values), device="cuda"), FLOOR).cpu()
    assert_allclose(logs, with_eigenvalues(np.log(values.clip(FLOOR))), atol=1e-6)


def test_the_covariance_view_is_the_cpu_s(rng):
    X = rng.normal(size=(6, SIZE, 64))
    expected = Covariance(1, bands=3).fit_transform(X)
    with simulated_gpu():
        found = Covariance(1, bands=3).fit_transform(torch.tensor(X, device="cuda")).cpu()
    assert_allclose(found, expected, atol=1e-9)
