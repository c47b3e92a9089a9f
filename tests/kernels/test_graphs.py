"""Graphs on the simulated GPU and, with `-m cuda`, on a real one."""

import gc
import warnings
from contextlib import nullcontext
from dataclasses import dataclass
from unittest import mock

import numpy as np
import pytest
import torch
from sklearn.base import clone, is_classifier, is_regressor

import tensorreg as tr
from tensorreg.runtime.checkpoint import Loop
from tensorreg.runtime.graphs import Repeated, calls, release_graphs, replayed, shelf
from tests.kernels.simulated import simulated_gpu


@pytest.fixture(params=["simulated", pytest.param("cuda", marks=pytest.mark.cuda)])
def gpu(request, monkeypatch):
    """Makes "cuda" work, in a process that has no graph yet."""
    monkeypatch.setattr(calls, "_faults", [])
    monkeypatch.delenv("TENSORREG_GRAPHS", raising=False)
    release_graphs()
    with simulated_gpu(may_give_up_graphs=True) if request.param == "simulated" else nullcontext():
        yield


def graph_count():
    return sum(len(each.graphs) for each in shelf._shelves.by_kind.values())


def numbers(*values):
    return torch.tensor(values, dtype=torch.float64, device="cuda")


@dataclass(frozen=True)
class Line:
    slope: torch.Tensor
    power: int


def test_a_graph_serves_new_values_and_another_is_made_for_new_shapes_and_numbers(gpu):
    called = []

    def apply(line, points):
        called.append(line.power)
        return {"y": line.slope * points[0] ** line.power}

    results = [replayed(apply, Line(numbers(slope), 2), [numbers(1, 3)]) for slope in range(5)]
    assert [result["y"].tolist() for result in results] == [[slope, 9 * slope] for slope in range(5)]
    assert len(called) == 3  # twice eagerly, and once for the capture
    assert replayed(apply, Line(numbers(2), 3), [numbers(1, 3)])["y"].tolist() == [2, 54]
    assert replayed(apply, Line(numbers(2), 2), [numbers(1, 3, 4)])["y"].tolist() == [2, 18, 32]


def fibonacci(gain, state):
    older, newer = state
    return newer, older + gain * newer


def test_a_loop_may_pass_its_state_along_and_be_interrupted_by_other_graphs(gpu):
    for _ in range(2):
        loop = Repeated(fibonacci, (numbers(0), numbers(1)), numbers(1))
        for _ in range(6):
            loop.advance()
            replayed(torch.neg, numbers(7))  # its argument shares a buffer with the gain
        assert [part.item() for part in loop.result()] == [8, 13]
    assert graph_count() == 2


def test_the_graphs_of_a_large_tensor_read_it_in_place_and_go_with_it(gpu, monkeypatch):
    monkeypatch.setattr(shelf, "_LARGEST_COPY", 16)
    large = numbers(1, 2, 3)
    for _ in range(3):
        replayed(torch.sum, numbers(1))
        large += 1
        total = replayed(torch.sum, large)
    assert (total.item(), graph_count()) == (15, 2)
    del large
    gc.collect()
    assert graph_count() == 1


def test_graphs_that_hold_much_memory_go_with_their_data(gpu, monkeypatch):
    monkeypatch.setattr(shelf, "_MOST_KEPT", 16)
    data = numbers(1, 2, 3)
    for _ in range(2):
        replayed(torch.sum, data)
    assert graph_count() == 1
    del data
    gc.collect()
    assert graph_count() == 0


def reads_the_device(state):
    return state + state.max().item()


def copies_from_the_host(state):
    return state + state.new_tensor([1.0])


def has_a_size_that_depends_on_values(state):
    return state + state[state > 0].sum()


def grows(state):
    return torch.cat([state, state])


@pytest.mark.parametrize(
    "step", [reads_the_device, copies_from_the_host, has_a_size_that_depends_on_values, grows]
)
def test_a_step_that_cannot_be_captured_runs_eagerly_after_one_warning(gpu, step):
    expected = numbers(1, 2)
    loop = Repeated(step, expected.clone())
    with pytest.warns(match="A CUDA graph could not be captured.*TENSORREG_GRAPHS=off") as caught:
        for _ in range(3):
            loop.advance()
            expected = step(expected)
            replayed(torch.neg, expected)
    assert loop.result().tolist() == expected.tolist()
    assert (sum("CUDA graph" in str(each.message) for each in caught), graph_count()) == (1, 0)
    # The failed capture has left torch in order.
    assert torch.randn(2, device="cuda").isfinite().all()
    torch.cuda.empty_cache()


def test_a_replay_that_differs_is_thrown_away(gpu):
    counter = iter(range(1, 9))
    loop = Repeated(lambda state: state + next(counter), numbers(0))
    with pytest.warns(match="gave another result"):
        loop.advance()
    assert loop.result().item() == 1


def test_the_variable_turns_graphs_off(gpu, monkeypatch):
    monkeypatch.setenv("TENSORREG_GRAPHS", "off")
    loop = Repeated(fibonacci, (numbers(0), numbers(1)), numbers(1))
    for _ in range(3):
        loop.advance()
    assert (loop.result()[1].item(), graph_count()) == (3, 0)
    monkeypatch.setenv("TENSORREG_GRAPHS", "no")
    with pytest.raises(ValueError, match="TENSORREG_GRAPHS must be 'on' or 'off'"):
        replayed(torch.neg, numbers(1))


def test_the_simulated_gpu_refuses_a_freed_address_and_a_pageable_copy():
    with simulated_gpu(may_give_up_graphs=True):
        outside = [numbers(1)]
        loop = Repeated(lambda state: state + outside[0], numbers(0))
        loop.advance()
        outside[0] = numbers(1)
        with pytest.raises(RuntimeError, match="had been freed"):
            loop.advance()
        with pytest.warns(match="a copy between the host and the device"):
            Repeated(lambda state: state + torch.ones(1).to("cuda", non_blocking=True), numbers(0)).advance()


def fitted(model, device, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(48, 4, 3))
    model = clone(model).set_params(device=device, random_state=0)
    if not (is_classifier(model) or is_regressor(model)):
        X += 3 * np.einsum("ir,jr,kr", *(rng.normal(size=(size, 2)) for size in X.shape))
        return model.fit(X).reconstruct(), model.n_iter_
    y = X[:, :2, 0].sum(1) + 0.5 * rng.normal(size=48)
    model.fit(X, np.digitize(y, [-0.7, 0.7]) if is_classifier(model) else y)
    return model.coef_, model.n_iter_


MODELS = {
    "GLM": tr.TensorGLM(2, alpha=0.02, penalty="mcp", n_init=3, tol=1e-3),
    "tuned GLM": tr.TensorGLMCV(ranks=(2,), alphas=3, cv=2),
    "multinomial": tr.TensorLogisticRegression(alpha=0.05, n_init=2, tol=1e-2),
    "DWD": tr.MultiwayDWD(l1=0.02, n_init=2, tol=1e-2),
    "SURF": tr.SURFRegressor(max_rank=1, cv=2),
    "ALS": tr.SparseCP(3, alpha=3.0, init="random", tol=1e-4, refit=True),
    "Adamax": tr.SparseCP(2, solver="adamax", init="random", n_init=2, max_iter=2),
}


@pytest.mark.parametrize("name", MODELS)
def test_fits_are_the_same_with_and_without_graphs_and_follow_the_cpu(gpu, monkeypatch, name):
    with warnings.catch_warnings(action="ignore"):  # some fits are cut short
        fitted(MODELS[name], "cuda", seed=1)  # these graphs must not keep anything of their data
        with_graphs = [fitted(MODELS[name], "cuda") for _ in range(2)]
        assert graph_count() > 0
        assert not calls._faults
        monkeypatch.setenv("TENSORREG_GRAPHS", "off")
        eager, cpu = fitted(MODELS[name], "cuda"), fitted(MODELS[name], "cpu")
    for result in with_graphs:
        np.testing.assert_equal(result, eager)
    assert np.abs(cpu[0]).max() > 0
    np.testing.assert_allclose(eager[0], cpu[0], atol=1e-6)
    np.testing.assert_array_equal(eager[1], cpu[1])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["GLM", "tuned GLM", "ALS", "Adamax"])
@pytest.mark.parametrize("begun_with_graphs", [True, False])
def test_a_stopped_fit_resumes(gpu, tmp_path, name, begun_with_graphs):
    """Without graphs here, the checkpoint is that of the host's loops, which earlier releases wrote."""
    expected, _ = fitted(MODELS[name], "cuda")
    mark = Loop.mark

    def stop_in_a_loop(loop, state):
        mark(loop, state)
        if state.get("sweeps", state.get("iteration")) == (1 if name == "Adamax" else 2):
            raise KeyboardInterrupt

    with (
        nullcontext()
        if begun_with_graphs
        else mock.patch("tensorreg.runtime.graphs.pace._LONGEST_REPLAYED", 0),
        mock.patch.object(Loop, "mark", stop_in_a_loop),
        pytest.raises(KeyboardInterrupt),
        tr.checkpointing(tmp_path / "fit"),
    ):
        fitted(MODELS[name], "cuda")
    with tr.checkpointing(tmp_path / "fit"):
        resumed, _ = fitted(MODELS[name], "cuda")
    np.testing.assert_allclose(resumed, expected, rtol=0, atol=0 if begun_with_graphs else 1e-8)
