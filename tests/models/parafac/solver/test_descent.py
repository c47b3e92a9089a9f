"""Algorithms 1 to 3 against plain versions and against TensorLy."""

import numpy as np
import pytest
import tensorly
import torch
from numpy.testing import assert_allclose, assert_array_equal
from tensorly.decomposition import parafac

from tensorreg import SparseCP, memory_budget, sparse_cp_path
from tensorreg.datasets import make_sparse_cp
from tensorreg.diagnostics import explained_variance, factor_match_score
from tensorreg.models.parafac.inputs import read_tensor
from tensorreg.models.parafac.solver import starts
from tensorreg.models.parafac.solver.contractions import normal_equations
from tensorreg.models.parafac.solver.descent import CPFit, Limits, descend, refit
from tensorreg.models.parafac.solver.penalty import estimate_variances, no_penalty

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def dense(factors):
    return tensorly.cp_to_tensor((None, factors))


def algorithm_1(Z, mask, factors, alpha, ratio, variances, nonnegative=False, support=None):
    """One pass, column by column with a full residual, as printed. With a support it is Algorithm 2."""
    A, Z = [factor.copy() for factor in factors], np.nan_to_num(Z)
    U = Z - dense(A)
    for r in range(A[0].shape[1]):
        W = U + dense([a[:, [r]] for a in A])
        for n in range(Z.ndim):
            h = tensorly.tenalg.khatri_rao([a[:, [r]] for a in A], skip_matrix=n)[:, 0]
            delta = tensorly.unfold(mask, n)
            u, d = (tensorly.unfold(W, n) * delta) @ h, delta @ h**2 + alpha * (1 - ratio) / variances[n]
            column = np.sign(u) * np.maximum(np.abs(u) - alpha * ratio, 0) / d
            A[n][:, r] = (np.maximum(column, 0) if nonnegative else column) * (
                support[n][:, r] if support else 1
            )
        U = W - dense([a[:, [r]] for a in A])
    return A


def eq_33(Z, rank):
    energies = [np.nanmean(tensorly.unfold(Z, n) ** 2, 1) * Z.size / len_ for n, len_ in enumerate(Z.shape)]
    theta = (np.nanmean(Z**2) * Z.size / rank) ** (1 / Z.ndim)
    return [energy / energy.sum() * theta for energy in energies]


def scaled_factors(model):
    return [factor.detach().numpy() for factor in model.module_.factors]


@pytest.mark.parametrize(
    ("shape", "missing", "ratio", "prior", "nonnegative"),
    [
        ((9, 8), 0.1, 0.5, "estimate", False),
        ((7, 6, 5), 0.0, 0.8, "identity", False),
        ((7, 6, 5), 0.3, 0.2, "estimate", False),
        ((7, 6, 5), 0.3, 1.0, "estimate", True),
        ((4, 5, 3, 4), 0.2, 0.8, "given", False),
        ((3, 4, 3, 2, 3), 0.0, 0.0, "estimate", False),
    ],
)
def test_a_literal_algorithm_1_leaves_the_solution_where_it_is(
    rng, shape, missing, ratio, prior, nonnegative
):
    data = make_sparse_cp(shape, 2, missing=missing, random_state=1)
    Z = np.abs(data.Z) if nonnegative else data.Z
    given = [rng.uniform(0.5, 2, size) for size in shape]
    variances = {"estimate": eq_33(Z, 3), "identity": [np.ones(size) for size in shape], "given": given}[
        prior
    ]
    alpha = 0.1 * np.nansum(Z**2) ** (1 - 0.5 / Z.ndim) / np.mean(shape)
    prior = given if prior == "given" else prior
    model = SparseCP(3, alpha=alpha, l1_ratio=ratio, prior=prior, nonnegative=nonnegative, tol=1e-16).fit(Z)

    ours = scaled_factors(model)
    assert model.converged_ and model.rank_ > 0
    assert ratio == 0 or any((factor == 0).any() for factor in ours)
    for factor, moved in zip(ours, algorithm_1(Z, data.mask, ours, alpha, ratio, variances, nonnegative)):
        assert_allclose(moved, factor, atol=1e-6 * np.abs(factor).max())
        assert_array_equal(moved == 0, factor == 0)
    penalty = sum(
        (ratio * abs(a) + (1 - ratio) / 2 * a**2 / v[:, None]).sum() for a, v in zip(ours, variances)
    )
    assert model.objective_ == pytest.approx(np.nansum((Z - dense(ours)) ** 2) / 2 + alpha * penalty)
    assert model.module_.objective(torch.tensor(Z)).item() == pytest.approx(model.objective_)


def test_the_refit_is_a_fixed_point_of_algorithm_2_on_the_same_zeros():
    data = make_sparse_cp((8, 7, 6), 2, missing=0.2)
    shrunk, model = (SparseCP(2, alpha=300, refit=again, tol=1e-15).fit(data.Z) for again in (False, True))
    ours = scaled_factors(model)
    support = [factor != 0 for factor in ours]
    for kept, factor in zip(support, shrunk.factors_):
        assert_array_equal(kept, factor != 0)
    assert not all(kept.all() for kept in support)
    assert model.explained_variance_ > shrunk.explained_variance_
    for factor, moved in zip(ours, algorithm_1(data.Z, data.mask, ours, 0, 1, [1] * 3, support=support)):
        assert_allclose(moved, factor, atol=1e-6)


@pytest.mark.parametrize("missing", [0.0, 0.1, 0.3, 0.7])
@pytest.mark.parametrize("alpha", [0.0, 30.0])
def test_the_objective_never_rises(missing, alpha, monkeypatch):
    Z = make_sparse_cp((9, 8, 7), 3, missing=missing).Z
    if missing:
        Z[2] = Z[:, 3] = np.nan
    iterates = []
    monkeypatch.setattr(
        "tensorreg.runtime.checkpoint.Loop.mark", lambda _, state: iterates.append(state.get("run"))
    )
    monkeypatch.setattr("tensorreg.models.parafac.soundness.WILD", np.inf)  # a ridge is another objective
    model = SparseCP(4, alpha=alpha, n_init=1, init="random", tol=0, max_iter=30).fit(Z)
    module, values = model.module_, []
    for run in filter(None, iterates):
        factors = run["stack"][:, 0].clone().split(Z.shape)
        values.append(
            module.from_factors(factors, module.variances, alpha=alpha).objective(torch.tensor(Z)).item()
        )
    assert len(values) > 10 and values[-1] < values[0]
    assert np.diff([*values, model.objective_]).max() <= 1e-10 * values[0]
    assert all(np.isfinite(factor).all() for factor in model.factors_)
    assert not missing or not (model.factors_[0][2].any() or model.factors_[1][3].any())


@pytest.mark.parametrize(
    "shape", [(5, 4), (2, 9), (5, 4, 3), (30, 2, 3), (2, 3, 20), (3, 1, 4, 2), (2, 3, 2, 3, 2)]
)
@pytest.mark.parametrize("budget", ["256MB", 600, 200])  # one slab, uneven slabs, single slices
def test_normal_equations_are_those_of_each_rows_least_squares(rng, shape, budget):
    Z, mask = rng.normal(size=shape), rng.random(shape) < 0.7
    factors = [rng.normal(size=(size, 2, 3)) for size in shape]
    with memory_budget(budget):
        ours = list(normal_equations(read_tensor(Z, mask, None), [torch.tensor(f) for f in factors]))
    for n, (gram, rhs) in enumerate(ours):
        H = tensorly.tenalg.khatri_rao([f[:, 1] for f in factors], skip_matrix=n)
        assert_allclose(gram[:, 1], np.einsum("ik,kr,kq->irq", tensorly.unfold(mask, n), H, H), atol=1e-10)
        assert_allclose(rhs[:, 1], tensorly.unfold(Z * mask, n) @ H, atol=1e-10)


def test_variances_follow_eq_33_and_its_floor_follows_the_data():
    Z = make_sparse_cp((6, 5, 4), 2, missing=0.3).Z
    assert_allclose(estimate_variances(read_tensor(Z, None, None), 3), np.concatenate(eq_33(Z, 3)))
    Z[1], Z[2] = 0, np.nan
    small, large = (estimate_variances(read_tensor(Z * scale, None, None), 3) for scale in (1e-9, 1e9))
    assert small.min() > 0
    assert_allclose(large / small, 1e12)


@pytest.mark.parametrize("missing", [0.0, 0.25])
def test_an_unpenalised_fit_is_tensorlys(missing):
    data = make_sparse_cp((10, 9, 8), 3, missing=missing)
    peer = parafac(np.nan_to_num(data.Z), 3, mask=data.mask, init=(np.ones(3), data.factors), tol=1e-13)
    model = SparseCP(3, tol=1e-12).fit(data.Z)
    assert model.explained_variance_ >= explained_variance(peer, data.Z) - 1e-10
    assert_allclose(model.reconstruct(), tensorly.cp_to_tensor(peer), atol=1e-2)


def test_a_matrix_gives_its_truncated_svd(rng):
    Z = rng.normal(size=(12, 7))
    U, s, Vt = np.linalg.svd(Z, full_matrices=False)
    assert_allclose(SparseCP(3, tol=1e-16).fit(Z).reconstruct(), U[:, :3] * s[:3] @ Vt[:3], atol=1e-6)


@pytest.mark.parametrize("missing", [0.0, 0.2])
def test_batched_starts_and_refits_equal_the_same_one_by_one(missing):
    entries = read_tensor(make_sparse_cp((7, 6, 5), 3, missing=missing).Z, None, None)
    stack, penalty = starts.draw_starts(entries, 3, 3, True, False, 0), no_penalty(entries).at(0.1)
    stopping = Limits(0.0, 8)
    together = descend(entries, stack, penalty, stopping)
    alone = [descend(entries, start, penalty, stopping)[0] for start in stack.split(1, 1)]
    gated = [CPFit(fit.stack * (fit.stack.abs() > 0.5), 0, 0, True) for fit in alone]
    together += refit(entries, gated, penalty, Limits(1e-5, 50))
    alone += [refit(entries, [fit], penalty, Limits(1e-5, 50))[0] for fit in gated]
    assert len(together) == 6
    for ours, single in zip(together, alone):
        assert_allclose(ours.stack, single.stack, atol=1e-7)
        assert ours.n_iter == single.n_iter


@pytest.mark.parametrize("largest_gram", [1024, 0])
def test_the_nvecs_start_is_the_leading_singular_vectors(largest_gram, monkeypatch):
    monkeypatch.setattr(starts, "_LARGEST_GRAM", largest_gram)
    Z = make_sparse_cp((30, 14, 12), 2, missing=0.1).Z
    stack = starts.draw_starts(read_tensor(Z, None, None), 2, 2, True, False, 0)
    for n, factor in enumerate(stack[:, 0].split(Z.shape)):
        U = np.linalg.svd(tensorly.unfold(np.nan_to_num(Z), n), full_matrices=False)[0][:, :2]
        assert_allclose(abs(U.T @ (factor / factor.norm(dim=0)).numpy()), np.eye(2), atol=1e-3)


def test_a_random_start_is_not_the_truth_of_data_from_the_same_seed():
    rng = np.random.default_rng(0)
    truth = [rng.standard_normal((size, 2)) for size in (20, 20, 20)]
    stack = starts.draw_starts(read_tensor(dense(truth), None, None), 2, 1, False, False, 0)
    assert factor_match_score(stack[:, 0].split(20), truth) < 0.5


@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_the_compressed_start_of_a_large_tensor_is_nearly_the_answer(missing, monkeypatch):
    monkeypatch.setattr(starts, "LARGE", 1000)
    data = make_sparse_cp((40, 30, 5, 20), 3, missing=missing)
    start = starts.compressed_start(read_tensor(data.Z, None, None), 3, 2, 0)
    assert factor_match_score(start[:, 0].split(data.Z.shape), data.factors) > 0.85
    model = SparseCP(3).fit(data.Z)
    assert model.n_iter_ < 10 and factor_match_score(model, data.factors) > 0.999


def test_a_rough_fit_moves_a_doubled_component_to_the_pattern_that_has_none(monkeypatch):
    eye = np.eye(3)
    entries, draw = read_tensor(dense([eye * [3, 2, 1], eye, eye]), None, None), starts.draw_starts
    doubled = torch.tensor(np.vstack([eye[:, [0, 0, 1]]] * 3))[:, None] * torch.tensor([1, 0.9, 1])
    [stuck] = descend(entries, doubled, no_penalty(entries), starts.ROUGH)
    assert stuck.squared_error == pytest.approx(1)
    monkeypatch.setattr(
        starts, "draw_starts", lambda e, rank, *rest: doubled if rank == 3 else draw(e, rank, *rest)
    )
    assert factor_match_score(starts.rough_fit(entries, 3, 1, False, 0)[:, 0].split(3), [eye] * 3) > 0.999


def test_a_ridge_alone_removes_spare_components(rng):
    Z = dense([rng.normal(size=(size, 2)) for size in (8, 7, 6)]) + 0.05 * rng.normal(size=(8, 7, 6))
    assert SparseCP(4, alpha=1, l1_ratio=0, prior="identity").fit(Z).rank_ == 2


def test_the_path_thins_out_and_its_refit_finds_a_noiseless_truth():
    data = make_sparse_cp((6, 6, 6), 2, snr_db=None)
    path = sparse_cp_path(data.Z, 3, alphas=12, l1_ratio=0.2)
    table, best = path.table, path.table["bic"].argmin()
    assert (np.diff(table["alpha"]) > 0).all() and (np.diff(table["rank"]) <= 0).all()
    assert (table["rank"][-1], table["error"][-1]) == (0, 1)
    assert (table["refit_error"] <= table["error"] + 1e-7).all()
    assert table["rank"][best] == 2 and table["refit_error"][best] < 1e-5 < table["error"][best]
    assert table["zeros"][best] > 0 and factor_match_score(path.refits[best], data.factors) > 1 - 1e-9
    for solution, error in zip(path.solutions, table["error"]):
        assert 1 - explained_variance(solution, data.Z) == pytest.approx(error**2, abs=1e-12)


def test_each_point_of_the_path_solves_its_own_problem():
    Z = make_sparse_cp((8, 7, 6), 2, missing=0.2).Z
    path = sparse_cp_path(Z, 2, alphas=[300, 30], l1_ratio=0.8, tol=1e-14)
    assert_array_equal(path.table["alpha"], [30, 300])
    for alpha, solution in zip(path.table["alpha"], path.solutions):
        assert_allclose(solution[0], SparseCP(2, alpha=alpha, tol=1e-14).fit(Z).weights_, rtol=1e-5)
