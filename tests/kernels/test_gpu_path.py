"""Whole fits on a simulated GPU: nothing is left on the host, and a sweep's cost in calls is constant."""

from unittest import mock

import numpy as np
import pytest
import torch
from sklearn.base import clone, is_classifier, is_regressor

import tensorreg as tr
from scripts.check_gpu import uses
from tensorreg.models.parafac.inputs import read_tensor
from tensorreg.models.parafac.solver.rows import solve_rows
from tests.kernels.simulated import simulated_gpu

# The fits are cut short, which they warn of.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def short_rounds(monkeypatch):
    monkeypatch.setattr("tensorreg.models.parafac.solver.adamax._ROUND", 1)


def fit(model, shape, device, order="C"):
    """The predictions or reconstruction of a fit to seeded data; `shape` is one sample's."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(48, *shape)).copy(order)
    model = clone(model).set_params(device=device)
    if not (is_classifier(model) or is_regressor(model)):
        X += 3 * np.einsum("ir,jr,kr", *(rng.normal(size=(size, 2)) for size in X.shape))
        return model.fit(X, mask=rng.random(X.shape) < 0.8).reconstruct()
    y = X[:, :2, 0].sum(1) + 0.5 * rng.normal(size=48)
    covariates, weights = rng.normal(size=(48, 2)), rng.uniform(0.5, 2, 48)
    model.fit(X, y > 0 if is_classifier(model) else y, covariates=covariates, sample_weight=weights)
    return (model.decision_function if is_classifier(model) else model.predict)(X, covariates=covariates)


def activity_of(model, shape):
    with simulated_gpu() as activity:
        fit(model, shape, "cuda")
    return activity


@pytest.mark.parametrize(
    ("model", "kernel"),
    [
        (tr.TensorGLMCV(ranks=(2,), alphas=2, cv=2, standardize=True, max_iter=3), "glm"),
        (tr.TensorLogisticRegression(alpha=0.02, class_weight="balanced", max_iter=3), "coordinate_descent"),
        (tr.MultiwayDWDCV(l1s=[0.01, 0.05], l2s=[1.0], cv=2, standardize=True, max_iter=3), "dwd"),
        (tr.SURFRegressor(max_rank=2, cv=2), "stagewise"),
        (tr.SURFRegressor(max_rank=1, l1=0.1, solver="acs", max_iter=1), "coordinate_descent"),
        (tr.SparseCPCV(max_rank=2, alphas=2, max_iter=3), "coordinate_descent"),
        (tr.SparseCP(rank=2, alpha=0.1, solver="adamax", max_iter=1), "adamax"),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_the_cuda_branches_give_the_cpu_fit(model, kernel):
    expected = fit(model, (4, 3), "cpu")
    with simulated_gpu() as activity:
        actual = fit(model, (4, 3), "cuda")
    assert activity.launches[kernel] > 0
    np.testing.assert_allclose(actual, expected, atol=1e-8)


@pytest.mark.parametrize(
    "model",
    [tr.TensorRidge(), tr.TensorRidgeClassifier(), tr.AutoTensorRegressor(cv=2)],
    ids=lambda model: type(model).__name__,
)
def test_the_dense_models_give_the_cpu_fit(model):
    expected = fit(model, (4, 3), "cpu")
    with simulated_gpu() as activity:
        np.testing.assert_allclose(fit(model, (4, 3), "cuda"), expected, atol=1e-6)
    assert activity.operations.total() > 0


def cost_of_a_sweep(model, shape, module):
    """The mean nodes replayed, operations issued and waits in a turn of `module`'s loop, once warm."""
    costs = []

    def spent():
        launches, operations, waits = activity.totals()
        return np.array([activity.graphs["nodes"], launches + operations, waits])

    def track(turns, *args):
        for turn in turns:
            before = spent()
            yield turn
            costs.append(spent() - before)

    with simulated_gpu() as activity:
        fit(model, shape, "cuda")
        with mock.patch(f"tensorreg.{module}.track", track):
            fit(model, shape, "cuda")
    return np.mean(costs, axis=0)


FEW = {"n_init": 2, "tol": 1e-14, "max_iter": 8}


@pytest.mark.parametrize(
    ("model", "more", "module"),
    [
        (tr.TensorGLMCV(ranks=(2,), alphas=[0.01], cv=2, **FEW), {"cv": 8}, "block"),
        (tr.MultiwayDWDCV(l1s=[0.001], l2s=[1.0], cv=2, **FEW), {"cv": 8, "l2s": [1, 2]}, "block"),
        (tr.SparseCP(rank=2, alpha=0.1, **FEW), {"rank": 4}, "models.parafac.solver"),
    ],
    ids=["GLM", "DWD", "PARAFAC"],
)
def test_a_sweep_is_one_replay_with_any_coordinates_folds_and_starts(model, more, module):
    module = f"{module}.sweeps.on_device"
    small = cost_of_a_sweep(model, (4, 3), module)
    large = cost_of_a_sweep(clone(model).set_params(n_init=3, **more), (16, 12), module)
    assert 50 < large[0] <= 1.2 * small[0]  # the order of a contraction moves it a little
    assert max(small[1], large[1]) <= 4  # the first sweep also loads the arguments
    assert max(small[2], large[2]) <= 1 / 3


@pytest.mark.parametrize(
    "model",
    [
        tr.TensorGLMCV(ranks=(1,), cv=2, n_init=1, max_iter=2),
        tr.TensorGLMCV(ranks=(1,), cv=2, n_init=1, max_iter=2, penalty="scad"),
        tr.SparseCPCV(rank=1, n_init=1, max_iter=2, refit=False),
    ],
    ids=["fused GLM", "GLM", "PARAFAC"],
)
def test_other_penalties_need_no_other_graphs(model):
    with simulated_gpu() as activity:
        for _ in range(2):
            fit(clone(model).set_params(alphas=[0.01, 0.02]), (4, 3), "cuda")
        captures = activity.graphs["captures"]
        fit(clone(model).set_params(alphas=[0.015, 0.025, 0.03]), (4, 3), "cuda")
    assert activity.graphs["captures"] == captures > 0


def test_an_adamax_step_is_one_replay(monkeypatch):
    model, module = tr.SparseCP(rank=2, solver="adamax", max_iter=2), "models.parafac.solver.adamax"
    monkeypatch.setattr(f"tensorreg.{module}._ROUND", 2)
    short = cost_of_a_sweep(model, (4, 3), module)
    monkeypatch.setattr(f"tensorreg.{module}._ROUND", 5)
    long = cost_of_a_sweep(model, (4, 3), module)
    assert long[1] - short[1] == 3
    assert long[2] == short[2] == 1


def test_a_stagewise_path_waits_once_in_many_steps():
    def cost(shape, step_size):
        X = torch.tensor(np.random.default_rng(0).normal(size=(48, *shape)))
        with simulated_gpu() as activity:
            path = tr.surf_path(X.cuda(), X[:, :2, 0].sum(1), step_size=step_size)
        return len(path.lambdas), activity.totals()

    (few, small), (many, large) = cost((4, 3), 0.2), cost((16, 12), 0.02)
    assert many > 5 * few
    assert small[0] == large[0]  # after the capture, the host launches no kernel itself
    assert large[2] - small[2] <= many / 64


def test_stagewise_folds_share_their_launches():
    small, large = (activity_of(tr.SURFRegressor(max_rank=1, cv=cv), (8, 6)).totals() for cv in (2, 8))
    assert (large <= 1.3 * small).all()


@pytest.mark.parametrize("order", "CF")
def test_data_too_large_for_the_gpu_is_streamed_to_it(order):
    model = tr.TensorGLM(alpha=0.01, max_iter=2, n_init=1)
    expected, resident = fit(model, (4, 3), "cpu"), activity_of(model, (4, 3))
    with simulated_gpu(free_bytes=1000) as streamed, tr.memory_budget(4000):
        np.testing.assert_allclose(fit(model, (4, 3), "cuda", order), expected, atol=1e-8)
    assert streamed.operations["copy_"] > 2 * resident.operations["copy_"]


@pytest.mark.parametrize(
    "mistake",
    [
        lambda x: x + torch.ones(3),
        lambda x: torch.cat([x, torch.from_numpy(np.ones(3))]),
        lambda x: torch.ones(3)[x.long()],
        lambda x: x.numpy(),
        lambda x: np.asarray(x[1:] * 2),
    ],
)
def test_the_simulated_gpu_refuses_host_data(mistake):
    with simulated_gpu(), pytest.raises((RuntimeError, TypeError), match="device"):
        mistake(torch.ones(3, device="cuda"))


@pytest.mark.parametrize("inference", [False, True])
@pytest.mark.parametrize(
    ("call", "waits"),
    [
        (lambda x: (x @ x).sum().sqrt(), 0),
        (lambda x: torch.linalg.cholesky_ex(x), 0),
        (lambda x: torch.linalg.cholesky(x), 1),
        (lambda x: bool(x.any()), 1),
        (lambda x: x[x > 0], 1),
        (lambda x: x[[0, 1]], 1),
        (lambda x: x.new_tensor([1.0]), 1),
        (lambda x: x.cpu().numpy(), 1),
    ],
)
def test_the_simulated_gpu_counts_waits(call, waits, inference):
    with simulated_gpu() as activity, torch.inference_mode(inference):
        call(torch.eye(2, device="cuda"))
    assert activity.waits.total() == waits


@pytest.mark.parametrize("kind", [tr.AutoTensorRegressor, tr.AutoTensorClassifier])
def test_auto_waits_seldom(kind):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 12, 10))
    y = X[:, 0, 0] + X[:, 1, 0] + rng.standard_normal(200)
    with simulated_gpu() as activity:
        kind(device="cuda").fit(X, y > 0 if is_classifier(kind()) else y)
    assert activity.waits.total() <= 158  # a fifth of what commit 6f0bd04 took


def test_gaps_groups_checkpoints_and_inference_give_the_cpu_results(tmp_path):
    rng, groups = np.random.default_rng(0), np.arange(36) // 3
    X = rng.normal(size=(36, 4, 3))
    y = X[:, 0, 0] + 0.5 * rng.normal(size=36)
    X[rng.random(X.shape) < 0.1] = np.nan

    def results(device):
        ridge = tr.TensorRidge(relevance=True, device=device)
        glm = tr.TensorGLM(alpha=0.1, max_iter=2, n_init=1, standardize=True, missing="impute", device=device)
        with tr.checkpointing(tmp_path / device, 0):
            ridge.fit(X, y, groups=groups)
        plain = tr.TensorRidge("independent", device=device)
        return [
            ridge.coef_,
            tr.activation_pattern(ridge, X),
            tr.bootstrap(glm, X, y, groups=groups, n_resamples=3).upper[0],
            tr.stability_selection(glm, X, y, groups=groups).frequencies[0],
            tr.permutation_test(
                plain, np.nan_to_num(X), y, groups=groups, n_permutations=3, cv=2
            ).null_scores,
            tr.evaluate(plain, np.nan_to_num(X), y, cv=2).scores["r2"],
        ]

    expected = results("cpu")
    with simulated_gpu():
        for ours, theirs in zip(results("cuda"), expected):
            np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_cholesky_gives_the_cpus_scores_even_where_a_sample_does_not_determine_them(rng):
    Z = np.where(rng.random((6, 5, 4)) < 0.2, np.nan, rng.normal(size=(6, 5, 4)))
    Z[0].flat[2:] = np.nan  # two entries at most, for three scores
    loadings = [rng.normal(size=(size, 1, 3)) for size in Z.shape[1:]]

    def scores(device):
        entries = read_tensor(Z, None, device)
        return solve_rows(entries, [entries.tensor(each) for each in loadings], False).cpu().numpy()

    expected = scores("cpu")
    with simulated_gpu() as activity:
        np.testing.assert_allclose(scores("cuda"), expected, atol=1e-9)
    assert activity.operations["linalg_cholesky_ex"] == 1


@pytest.mark.parametrize("use", [uses.claims, uses.along], ids=lambda use: use.__name__)
def test_the_verdicts_tests_and_the_windows_run_on_the_device(use):
    with simulated_gpu():
        found = use("cuda")
    np.testing.assert_allclose(found, use("cpu"), atol=1e-6)
