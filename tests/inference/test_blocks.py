"""The searches of a block of permutations, or of outer folds, are one batch, and that changes no score."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import StratifiedKFold

import tensorreg as tr
from tensorreg.inference.permuting.held_out import HeldOutScore
from tensorreg.models.glm import search
from tensorreg.models.ridge.search import Search
from tensorreg.study import ahead
from tests.kernels.simulated import simulated_gpu

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

N = 48


def study(case, rng):
    X = rng.standard_normal((N, 3, 9)) * np.geomspace(1, 5, 9)
    y = X[:, 0, :4].sum(1) + rng.standard_normal(N)
    sites = pd.DataFrame({"site": ["rare"] * 2 + ["a", "b"] * (N // 2 - 1)})
    if case == "auto with sites and subjects":
        return tr.AutoTensorRegressor(), X, y, {"covariates": sites, "groups": np.arange(N) // 2}
    if case == "auto with a rare class":
        return tr.AutoTensorClassifier(), X, np.where(np.arange(N) < 3, "rare", (y > 0).astype(str)), {}
    if case == "auto with a splitter":
        return tr.AutoTensorClassifier(cv=StratifiedKFold(3)), X, y > 0, {"scoring": "neg_log_loss"}
    if case == "every scaling":
        return tr.TensorGLMCV([1, 2], standardize="auto", cv=3), X, y, {"offset": X[:, 1, 0]}
    if case == "BIC and random starts":
        return tr.TensorLogisticRegressionCV([1, 2], criterion="bic", n_init=5), X, y > 0, {}
    if case == "a penalty with a unit":
        return tr.TensorGLMCV([1], l1_ratio=0.5, cv=3), X, y, {}
    assert case == "an ensemble with a wild y"
    return tr.TensorEnsembleRegressor(["linear", "radial"]), X, np.r_[1e4, y[1:]], {}


@pytest.mark.parametrize(
    "case",
    [
        *("auto with sites and subjects", "auto with a rare class", "auto with a splitter"),
        *("every scaling", "BIC and random starts", "a penalty with a unit", "an ensemble with a wild y"),
    ],
)
def test_the_scores_are_those_of_fits_that_run_in_turn(case, rng, monkeypatch):
    model, X, y, given = study(case, rng)
    together = tr.permutation_test(model, X, y, n_permutations=3, cv=2, **given)
    monkeypatch.setattr(ahead, "_LARGEST_BLOCK", 1)
    in_turn = tr.permutation_test(model, X, y, n_permutations=3, cv=2, **given)
    assert_allclose(together.null_scores, in_turn.null_scores, rtol=1e-6, atol=1e-6)


@pytest.fixture
def noise(rng):
    return rng.standard_normal((N, 3, 4)), rng.standard_normal(N)


@pytest.mark.parametrize(("budget", "sizes"), [(None, [1, 6]), (16 * N * 12 * 8, [1, 3, 3])])
def test_each_fold_searches_once_for_a_block_that_fits_the_budget(budget, sizes, noise):
    with (
        tr.memory_budget(budget or 2**28),
        mock.patch.object(Search, "run", autospec=True, side_effect=Search.run) as ridge,
        mock.patch.object(search, "_add_candidates", side_effect=search._add_candidates) as glm,
        mock.patch("tensorreg.study.reuse.spare_memory", return_value=2**28),
        mock.patch("tensorreg.models.ridge.estimators._response_batches", lambda *given: [slice(given[-1])]),
    ):
        model = tr.AutoTensorRegressor(["ridge", "sparse"])
        tr.permutation_test(model, *noise, n_permutations=6, cv=2)
    expected = np.repeat(sizes, 2).tolist()
    assert [len(call.args[0].targets) for call in ridge.call_args_list] == expected
    assert [len(call.args[0]) for call in glm.call_args_list] == expected


def test_a_test_that_stops_within_a_block_resumes_to_the_same_bits(noise, tmp_path):
    X, y = noise

    def run():
        with tr.checkpointing(tmp_path / "test", 0):
            return tr.permutation_test(tr.AutoTensorRegressor(), X.astype("f4"), y, n_permutations=4, cv=2)

    def stop_at_the_third(*arguments):
        if scored.call_count == 4:
            raise KeyboardInterrupt
        return original(*arguments)

    whole = run()
    original = HeldOutScore.__call__
    with mock.patch.object(HeldOutScore, "__call__", autospec=True, side_effect=stop_at_the_third) as scored:
        with pytest.raises(KeyboardInterrupt):
            run()
        resumed = run()
    assert scored.call_count == 6
    assert_array_equal(resumed.null_scores, whole.null_scores)


def test_on_a_gpu_a_block_gives_the_cpus_scores_in_few_sweeps(noise, monkeypatch):
    def scores(device):
        model = tr.TensorGLMCV([1], l1_ratio=1.0, cv=2, device=device)
        return tr.permutation_test(model, *noise, n_permutations=5, cv=2).null_scores

    expected = scores("cpu")
    sweeps = []
    for size in (32, 1):
        monkeypatch.setattr(ahead, "_LARGEST_BLOCK", size)
        with simulated_gpu() as activity:
            assert_allclose(scores("cuda"), expected, atol=1e-6)
        sweeps.append(activity.graphs["replays"])
    assert sweeps[0] < 0.7 * sweeps[1]


def fold_study(case, rng):
    X = rng.standard_normal((30, 3, 4))
    y = X[:, 0, :2].sum(1) + rng.standard_normal(30)
    if case == "sites, weights and ids":
        ids = [f"s{number}" for number in rng.permutation(30)]
        given = {
            "covariates": pd.DataFrame({"site": list("abc" * 10)}, ids),
            "sample_weight": pd.Series(1 + y**2, ids),
        }
        return (
            tr.AutoTensorRegressor(["sparse"], cv=2),
            xr.DataArray(X, {"id": ids}, ["id", "a", "b"]),
            y,
            given,
        )
    model = tr.TensorLogisticRegressionCV([1], l1_ratio=1.0, cv=2, standardize=True, class_weight="balanced")
    if case == "copies":
        X[:4] = X[4]
        return tr.AutoTensorRegressor(["sparse"], cv=2), X, np.r_[[y[4]] * 4, y[4:]], {}
    return model, X, y > 0.5, {"offset": X[:, 2, 0]}


@pytest.mark.parametrize(
    ("case", "sizes"), [("sites, weights and ids", [1, 2]), ("classes", [1, 2]), ("copies", [1, 1, 1])]
)
def test_a_gpu_searches_the_outer_folds_together_and_predicts_as_the_cpu_does(case, sizes, rng):
    model, X, y, given = fold_study(case, rng)
    expected = tr.evaluate(model, X, y, cv=2, baseline=False, **given)
    with (
        simulated_gpu(),
        mock.patch.object(search, "_add_candidates", side_effect=search._add_candidates) as glm,
    ):
        found = tr.evaluate(model.set_params(device="cuda"), X, y, cv=2, baseline=False, **given)
    assert [len(call.args[0]) for call in glm.call_args_list] == sizes
    assert_allclose(found.held_out[1], expected.held_out[1], atol=1e-6)


def test_a_generator_gives_every_scaling_the_same_folds(noise):
    X, y = noise
    model = tr.TensorGLMCV([1], standardize="auto", random_state=np.random.RandomState(0)).fit(X, y)
    raw = tr.TensorGLMCV([1], random_state=np.random.RandomState(0)).fit(X, y)
    assert model.scaling_scores_["raw"] == raw.scaling_scores_["raw"]
