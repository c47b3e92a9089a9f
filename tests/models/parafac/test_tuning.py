"""Choosing the rank and the zeros without the truth."""

import numpy as np
import pandas as pd
import pytest
import tensorly
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold

from tensorreg import SparseCP, SparseCPCV, sparse_cp_path
from tensorreg.algebra import match_components
from tensorreg.datasets import load_amino, make_sparse_cp
from tensorreg.diagnostics import core_consistency, explained_variance, factor_match_score
from tensorreg.models.parafac.entry_folds import EntryFolds
from tensorreg.models.parafac.inputs import read_tensor
from tensorreg.selection import GridEdgeWarning

DATA = make_sparse_cp((12, 11, 10), 2, missing=0.2)


@pytest.mark.filterwarnings("error")
def test_table_3s_design_from_six_components_too_many():
    data = make_sparse_cp((50, 50, 50), 9, missing=0.25, random_state=15)
    model = SparseCPCV(15).fit(data.Z)
    assert model.rank_ == 9 and factor_match_score(model, data.factors) > 0.999
    order = match_components(data.factors, model.factors_)[1]
    found, true = np.vstack(model.factors_)[:, order] == 0, np.vstack(data.factors) == 0
    assert found[true].mean() > 0.95 and found[~true].mean() < 0.01


def test_table_2s_design_and_the_warning_at_max_rank():
    data = make_sparse_cp()
    with pytest.warns(UserWarning, match="max_rank=10"):
        assert factor_match_score(SparseCPCV(10).fit(data.Z), data.factors) > 0.99


def test_bic_is_that_of_the_refits_and_the_lowest_is_kept():
    model = SparseCPCV(4, alphas=10).fit(DATA.Z)
    results, n = pd.DataFrame(model.cv_results_), DATA.mask.sum()
    for (weights, factors), score in zip(model.path_.refits, results["mean_score"]):
        error = np.nansum((DATA.Z - np.einsum("r,ir,jr,kr->ijk", weights, *factors)) ** 2)
        df = sum(map(np.count_nonzero, factors)) - 2 * len(weights)
        assert -score == pytest.approx(n * np.log(error / n) + np.log(n) * df)
    chosen = results[results["alpha"] == model.alpha_].iloc[0]
    assert chosen["mean_score"] == results["mean_score"].max() and chosen["rank"] == model.rank_ == 2
    assert_array_equal(model.weights_, model.path_.refits[chosen.name][0])


@pytest.mark.parametrize("criterion", ["bic", "cv"])
@pytest.mark.parametrize("shape", [(9, 8, 7), (12, 6)])
def test_noise_has_rank_zero(rng, shape, criterion):
    assert (
        SparseCPCV(6, alphas=6, criterion=criterion, cv=2, max_iter=10, n_init=1)
        .fit(rng.normal(size=shape))
        .rank_
        == 0
    )


def test_a_weak_component_beside_a_strong_one_is_found(rng):
    truth = [rng.normal(size=(size, 2)) for size in (14, 12, 10)]
    Z = tensorly.cp_to_tensor(([1, 1e-3], truth)) + 1e-5 * rng.normal(size=(14, 12, 10))
    model = SparseCPCV(4).fit(Z)
    assert model.rank_ == 2 and factor_match_score(model, truth) > 0.999


def test_held_out_scores_come_from_fits_that_never_saw_those_entries():
    cv = KFold(2, shuffle=True, random_state=0)
    alphas = np.array([10.0, 300, 1e7])
    options = {"l1_ratio": 0.8}
    model = SparseCPCV(3, alphas=alphas, criterion="cv", cv=cv, **options).fit(DATA.Z)
    positions, errors = np.flatnonzero(DATA.mask), []
    for training, held_out in cv.split(positions):
        hidden = DATA.Z.copy()
        hidden.flat[positions[held_out]] = np.nan
        path = sparse_cp_path(hidden, 3, alphas=alphas * len(training) / len(positions), **options)
        residuals = (
            DATA.Z - np.einsum("r,ir,jr,kr->ijk", weights, *factors) for weights, factors in path.refits
        )
        errors.append([np.mean(residual.flat[positions[held_out]] ** 2) for residual in residuals])
    assert_allclose(model.cv_results_["mean_score"], -np.mean(errors, 0))
    assert_allclose(model.cv_results_["std_score"], np.std(errors, 0))
    assert model.rank_ == 2


def test_folds_divide_the_observed_entries_and_keep_groups_whole():
    entries, fibres = read_tensor(DATA.Z, None, None), np.arange(132).reshape(12, 11, 1)
    for groups in (None, fibres):
        folds = EntryFolds(entries, 3, groups, 0)
        masks = np.array([[part.mask.numpy() for part in folds.build(number)] for number in range(3)])
        assert_array_equal(masks[:, 1].sum(0), DATA.mask)
        assert_array_equal(masks.sum(1), [DATA.mask] * 3)
        assert (masks[:, 1].any(3).sum(0).max() == 1) == (groups is fibres)


@pytest.mark.parametrize(
    ("cv", "groups", "message"),
    [
        (1, None, "cv must be an integer"),
        (2.5, None, "cv must be an integer"),
        (10**6, None, "more than the"),
        ([([0, 1], [])], None, "both to fit and to hold out"),
        (3, np.arange(12), "groups must label the entries"),
        (3, np.arange(12).reshape(12, 1, 1), "held out whole"),
    ],
)
def test_bad_folds_are_refused(cv, groups, message):
    with pytest.raises(ValueError, match=message):
        SparseCPCV(criterion="cv", cv=cv).fit(DATA.Z, groups=groups)


def test_without_the_refit_the_penalised_solution_is_kept():
    model = SparseCPCV(3, alphas=[3000.0, 9000.0], refit=False, tol=1e-12).fit(DATA.Z)
    single = SparseCP(3, alpha=model.alpha_, l1_ratio=model.l1_ratio_, tol=1e-12).fit(DATA.Z)
    assert model.objective_ == pytest.approx(single.objective_)


def test_the_path_refuses_unknown_options_and_warns_of_unfinished_points(capsys):
    with pytest.raises(TypeError, match="criterion"):
        sparse_cp_path(DATA.Z, criterion="cv")
    with pytest.warns(ConvergenceWarning, match="of the path"):
        sparse_cp_path(DATA.Z, 2, alphas=3, max_iter=1, tol=1e-15, verbose=True)
    assert "path" in capsys.readouterr().err


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("hidden", [0.0, 0.3])
def test_three_components_explain_the_amino_acids(data_dir, rng, hidden, nonnegative):
    Z = load_amino().X
    model = SparseCP(3, nonnegative=nonnegative).fit(Z, mask=rng.random(Z.shape) >= hidden)
    assert explained_variance(model, Z) > 0.999 and core_consistency(model, Z) > 99
    assert (min(factor.min() for factor in model.factors_) >= 0) == nonnegative


@pytest.mark.filterwarnings("error")
def test_the_amino_acids_have_three_components(data_dir):
    model = SparseCPCV().fit(load_amino().X)
    assert (model.rank_, model.rank_limit_, model.grid_edges_) == (3, 3, {})
    assert model.explained_variance_ > 0.999


@pytest.mark.parametrize("kind", ["correlated", "proportional"])
def test_components_of_noise_that_is_not_white_are_left_out(rng, kind):
    data = make_sparse_cp((12, 30, 20), 2, snr_db=30)
    smooth = lfilter([1], [1, -0.8], lfilter([1], [1, -0.8], data.noise, axis=1), axis=2)
    Z = data.signal + (smooth if kind == "correlated" else 0.05 * data.signal * rng.normal(size=smooth.shape))
    model = SparseCPCV(5, alphas=12, n_init=1).fit(Z)
    assert model.rank_ == model.rank_limit_ == 2 and factor_match_score(model, data.factors) > 0.99
    assert SparseCPCV(5, alphas=12, n_init=1, noise="white").fit(Z).rank_ > 2


@pytest.mark.parametrize(("max_rank", "rank"), [(4, 4), (7, 6)])
def test_weak_components_in_white_noise_are_kept_or_said_to_be_cut_off(rng, max_rank, rank):
    Z = tensorly.cp_to_tensor(([30, 30, 1, 1, 1, 1], list(rng.normal(size=(3, 16, 6)))))
    model = SparseCPCV(max_rank, alphas=15, n_init=1).fit(Z + 0.1 * rng.normal(size=Z.shape))
    assert (model.rank_, model.rank_limit_) == (rank, None)
    assert ("rank" in model.grid_edges_) == (rank == max_rank)


def test_the_level_of_uncentred_data_is_not_taken_for_the_whole_signal(rng):
    Z = 100 + tensorly.cp_to_tensor((None, list(rng.normal(size=(3, 16, 12)))))
    with pytest.warns(UserWarning, match="max_rank=4|a level that all samples share"):
        SparseCPCV(4).fit(Z + rng.standard_t(3, Z.shape))
    with pytest.warns(UserWarning, match="a level that all samples share"):
        SparseCPCV(4).fit(100 + rng.laplace(size=Z.shape))


@pytest.mark.parametrize(("alphas", "edge"), [([3e4, 1e9], "smallest"), ([300, 3000], "largest")])
def test_a_penalty_at_the_end_of_its_grid_is_reported(alphas, edge):
    with pytest.warns(GridEdgeWarning, match=f"the {edge} alpha"):
        assert SparseCPCV(4, alphas=alphas).fit(DATA.Z).grid_edges_ == {"alpha": edge}


@settings(max_examples=4)
@given(
    st.sampled_from([-8, 8]) | st.floats(-8, 8),
    st.sampled_from([{}, {"prior": "identity"}, {"criterion": "cv", "cv": 2}, {"nonnegative": True}]),
)
def test_the_selected_model_does_not_depend_on_the_unit(exponent, options):
    Z, scale = np.abs(DATA.Z), 10.0**exponent
    expected, model = (
        SparseCPCV(3, alphas=6, n_init=1, max_iter=25, **options).fit(Z * unit) for unit in (1, scale)
    )
    assert expected.rank_ > 0
    assert_allclose(model.reconstruct() / scale, expected.reconstruct(), atol=1e-6 * np.nanmax(Z))
    assert_array_equal(model.cv_results_["zeros"], expected.cv_results_["zeros"])
