import numpy as np
import pytest
import tensorly
from tensorly.metrics import congruence_coefficient

from tensorreg import SparseCP
from tensorreg.datasets import make_sparse_cp
from tensorreg.diagnostics import core_consistency, explained_variance, factor_match_score

DATA = make_sparse_cp((8, 7, 6), 3, missing=0.2)
FULL = DATA.signal + DATA.noise


def test_explained_variance_counts_the_chosen_entries():
    for mask in (DATA.mask, ~DATA.mask):
        expected = 1 - (DATA.noise[mask] ** 2).sum() / (FULL[mask] ** 2).sum()
        assert explained_variance(DATA.factors, FULL, mask) == pytest.approx(expected)
    flipped = ([-2.0] * 3, [DATA.factors[0] / -2, *DATA.factors[1:]])
    assert explained_variance(flipped, DATA.signal) == pytest.approx(1)


def test_core_consistency_is_that_of_the_least_squares_core():
    norms = [np.linalg.norm(factor, axis=0) for factor in DATA.factors]
    even = [factor / norm * np.prod(norms, 0) ** (1 / 3) for factor, norm in zip(DATA.factors, norms)]
    for Z in (FULL, DATA.Z):
        seen = np.isfinite(Z).ravel()
        core = np.linalg.lstsq(tensorly.tenalg.kronecker(even)[seen], Z.ravel()[seen])[0].reshape(3, 3, 3)
        core[np.diag_indices(3, 3)] -= 1
        assert core_consistency(DATA.factors, Z) == pytest.approx(100 * (1 - (core**2).sum() / 3), abs=1e-4)


def test_core_consistency_falls_beyond_the_true_rank():
    Z = DATA.signal + DATA.noise / 10
    right, beyond = (core_consistency(SparseCP(rank, tol=1e-4).fit(Z), Z) for rank in (3, 5))
    assert right > 95 and beyond < 80


def test_the_match_score_is_tensorlys_and_ignores_order_scale_and_paired_signs(rng):
    noisy = [factor + rng.normal(size=factor.shape) for factor in DATA.factors]
    expected = congruence_coefficient(DATA.factors, noisy)[0]
    changed = [factor[:, ::-1] * scale for factor, scale in zip(noisy, (-3, 0.1, -1))]
    assert factor_match_score(changed, DATA.factors) == pytest.approx(expected)
    assert factor_match_score([-noisy[0], *noisy[1:]], DATA.factors) == pytest.approx(-expected)


def test_pairing_by_size_punishes_a_near_tie_and_a_lost_component_counts_as_zero():
    eye = [np.eye(2)] * 3
    assert factor_match_score(([1, 1.01], eye), ([1.01, 1], eye)) == 1
    assert factor_match_score(([1, 1.01], eye), ([1.01, 1], eye), "size") == 0
    for pairing in ("best", "size"):
        assert factor_match_score(([2, 0], eye), ([2, 1], eye), pairing) == 0.5
        assert factor_match_score(([0, 0], eye), ([2, 1], eye), pairing) == 0


def test_shapes_must_agree():
    with pytest.raises(ValueError, match="but Z has shape"):
        explained_variance(DATA.factors, FULL.T)
    with pytest.raises(ValueError, match="but the reference has shape"):
        factor_match_score(DATA.factors, DATA.factors[::-1])
