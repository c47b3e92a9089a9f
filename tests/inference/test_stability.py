import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Lasso
from sklearn.utils import Bunch

import tensorreg
from scripts.benchmarks.evidence import selections
from tensorreg import TensorGLM, TensorGLMCV, TensorLogisticRegression, stability_selection
from tensorreg.inference.false_selections import selection_bound
from tensorreg.inference.resamples import Resamples
from tensorreg.inference.stability import can_select
from tests.inference.problems import draw_classes
from tests.models.pitfalls import assert_resumes


@pytest.fixture
def data(rng):
    X = rng.standard_normal((160, 9, 7))
    return X, X[:, :2, :2].sum((1, 2)) + rng.standard_normal(160) / 2


def assert_finds(result, *truth, spare=1):
    assert all(chosen[list(indices)].all() for chosen, indices in zip(result.selected, truth, strict=True))
    assert sum(chosen.sum() for chosen in result.selected) <= sum(map(len, truth)) + spare
    assert 0 < result.bound <= 1
    for chosen, frequency in zip(result.selected, result.frequencies):
        assert_array_equal(chosen, frequency >= result.threshold)


@pytest.mark.parametrize(
    ("count", "chosen", "halves", "expected"),  # from the saved test output of the R package stabs
    [
        (100, 1, 60, 0.00697),
        (100, 5, 60, 0.261),
        (100, 10, 60, 1.14),
        (200, 7, 62, 0.196),
        (100, 30, 60, 16.2),
    ],
)
def test_the_bound_is_shah_and_samworths(count, chosen, halves, expected):
    assert count * selection_bound(chosen / count)[halves] == pytest.approx(expected, rel=0.01)


def test_false_indices_are_few_and_true_ones_found():
    assert selections("GLM with a weak lasso", (14, 4), 0, 4)[0] <= 1
    false, found = selections("GLM with a weak lasso", (14, 8), 3, 3)
    assert false <= 1 and found >= 0.8


@pytest.mark.parametrize(
    ("name", "options", "classes"),
    [
        ("TensorGLM", {}, False),
        ("TensorGLMCV", {"ranks": 1, "cv": 3}, False),
        ("TensorLogisticRegression", {"alpha": 0.03}, True),
        ("MultiwayDWD", {"l1": 0.05}, True),
        ("MultiwayDWD", {}, True),
        ("SURFRegressor", {"max_rank": 1, "cv": 3}, False),
        ("AutoTensorRegressor", {"cv": 3}, False),
    ],
)
def test_every_sparse_model_finds_the_signal(data, name, options, classes):
    (X, y), model = data, getattr(tensorreg, name)(**options)
    assert_finds(stability_selection(model, X, np.where(y > 0, "a", "b") if classes else y), (0, 1), (0, 1))
    assert "module_" not in vars(model)


def test_a_signal_beyond_the_first_quota_is_found_at_a_stricter_level(rng):
    X = rng.standard_normal((200, 16, 16))
    result = stability_selection(TensorGLM(alpha=0.05, n_init=1), X, X[:, :7, :7].sum((1, 2)))
    assert_finds(result, range(7), range(7))
    assert result.threshold > 0.9


def test_classes_share_their_indices(rng):
    X = rng.standard_normal((300, 10, 8))
    y = draw_classes(rng, 4 * X[:, 0, :3])
    assert_finds(stability_selection(TensorLogisticRegression(alpha=0.03), X, y), (0,), (0, 1, 2))


def test_a_search_that_fell_back_on_ridge_is_held_to_the_lasso(data):
    model = TensorGLMCV(1, alphas=[0.05], l1_ratio=[0, 1], cv=2, standardize=True).fit(*data)
    model.l1_ratio_ = 0.0
    lasso = stability_selection(TensorGLM(alpha=0.05, standardize=True), *data)
    assert_allclose(stability_selection(model, *data).frequencies[0], lasso.frequencies[0])


def test_what_a_covariate_explains_is_not_selected(data, rng):
    (X, y), Z = data, rng.standard_normal(160)
    X[:, 5, 5] += 3 * Z
    assert stability_selection(TensorGLM(2, alpha=0.1), X, y + 2 * Z).selected[0][5]
    assert stability_selection(TensorGLM(2, alpha=0.1), X, y + 2 * Z, Z).frequencies[0][5] < 0.6


def test_constant_slices_and_lone_indices_are_no_choices(data):
    (X, y), model = data, TensorGLM(alpha=0.1)
    plain = stability_selection(model, X, y)
    padded = stability_selection(model, np.pad(X, ((0, 0), (0, 30), (0, 0)))[..., None], y)
    assert (padded.threshold, padded.bound) == pytest.approx((plain.threshold, plain.bound), abs=0.25)
    assert_finds(padded, (0, 1), (0, 1), (0,))
    assert not padded.frequencies[0][9:].any()
    assert not np.concatenate(stability_selection(TensorGLM(alpha=99), X, y).selected).any()


def test_halves_are_complements_that_keep_groups_and_classes():
    weights, groups = np.r_[0, np.full(23, 2.0)], np.arange(24) // 2
    halves = Resamples(weights, groups, groups < 4, 0)
    first, second = halves.half(6), halves.half(7)
    assert_array_equal(first + second, weights)
    assert_array_equal(first[2::2], first[3::2])
    assert np.count_nonzero(first[1:8:2]) == 2
    assert not np.array_equal(first, halves.half(8))


def test_an_interrupted_selection_resumes(data, tmp_path, monkeypatch):
    model = TensorGLM(alpha=0.1, tol=0.05).fit(*data)

    def run():
        with tensorreg.memory_budget("1MB"), torch.device("meta"):
            return Bunch(coef_=stability_selection(model, *data).frequencies[0])

    assert_resumes(run, tmp_path, monkeypatch, [9])


def test_what_selects_nothing_is_refused(data):
    dense = (
        TensorGLM(alpha=0.1, l1_ratio=0),
        TensorGLMCV(penalty="power", penalty_shape=2),
        tensorreg.TensorRidge(),
    )
    for model in dense:
        assert not can_select(model)
        with pytest.raises(ValueError, match="selects nothing"):
            stability_selection(model, *data)
    with pytest.raises(TypeError, match="got Lasso"):
        stability_selection(Lasso(), *data)
    with pytest.raises(ValueError, match="max_false"):
        stability_selection(TensorGLM(), *data, max_false=0)
    with pytest.raises(ValueError, match="too rare"):
        stability_selection(TensorLogisticRegression(alpha=0.1), data[0], np.arange(160) == 0)
