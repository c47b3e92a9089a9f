from dataclasses import replace
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

from tensorreg import TensorLogisticRegressionCV
from tensorreg.algebra import contract
from tensorreg.block.descent import Stopping, descend
from tensorreg.block.starts import data_starts
from tensorreg.kernels import glm
from tensorreg.models.glm.fused import fused
from tensorreg.models.glm.problem import GLMProblem
from tensorreg.objectives.families import make_family
from tensorreg.objectives.penalties import ElasticNet
from tensorreg.samples import ResidentSamples
from tests.kernels.harness import DTYPES, TOLERANCE, TRITON, check_compiles, check_whole_fit, running

# shape, n, outputs, rank, and the options that differ from a logistic elastic net with an intercept
CASES = {
    "binomial": ((3, 2), 35, 1, 2, {}),
    "multinomial": ((2, 1, 2), 7, 3, 1, {"l1": 0.0}),
    "gaussian": ((2, 3), 9, 1, 1, {"logistic": False, "intercept": False, "nonnegative": True, "l2": 0.0}),
}


def draw(rng, shape, n, outputs, rank, changes, count=1):
    defaults = {"l1": 0.01, "l2": 0.02, "tol": 0.0, "logistic": True, "intercept": True, "nonnegative": False}
    options = SimpleNamespace(rank=rank, **defaults | changes)
    X, scale = rng.normal(size=(n, *shape)) + 1, rng.uniform(0.5, 1.5, (count, *shape))
    basis, weights = np.vstack([np.ones(n), rng.normal(size=n)]), rng.random((count, n)) * (np.arange(n) > 0)
    y = np.eye(outputs + (outputs == 1))[rng.integers(0, max(outputs, 2), n)].T[:outputs]
    offset, point = rng.normal(size=(outputs, n)), rng.random((count, outputs, 2 + rank * sum(shape)))
    return X, scale, (basis, y, offset, weights / weights.sum(1, keepdims=True)), 2 * point, options


def sweep(X, scale, data, point, options, sweeps, device, dtype=torch.float64, reduced=False):
    """The kernel's state after `sweeps`, from NumPy to NumPy."""
    (count, outputs, _), n, shape = point.shape, len(X), X.shape[1:]
    zeros = [np.zeros((count, *size)) for size in ((outputs, n), (outputs,), (5,))]
    entries = np.pad(X.reshape(n, -1).T, ((0, 0), (0, glm.padded(n) - n)))
    X, scale, entries, *rest = (
        torch.tensor(np.ascontiguousarray(part), dtype=dtype, device=device)
        for part in (X, scale, entries, *data, np.stack([point, point], 1), *zeros)
    )
    numbers = np.stack(np.broadcast_arrays(options.l1, options.l2, options.tol, 9.0), -1)
    settings = torch.tensor(numbers, device=device)
    data = glm.Data(torch.tensor(np.cumsum([0, *shape]), device=device), *rest[:4], settings)
    state = glm.SweepState(*rest[4:])
    options = glm.SweepOptions(*(getattr(options, name) for name in glm.SweepOptions._fields))
    with torch.device("meta"):
        if not reduced:
            glm.run_sweeps(entries, scale, data, state, options, range(sweeps))
        for block in range(sweeps * len(shape) * reduced):
            parts = state.points[:, 0, :, 2:].split([options.rank * size for size in shape], 2)
            vectors = [part.reshape(-1, size) for part, size in zip(parts, shape)]
            glm.run_block(contract(X * scale[0], vectors, block % len(shape)), data, state, options, block)
    return glm.SweepState(*(part.cpu().numpy() for part in state))


def plain_sweep(X, basis, y, offset, weights, point, options):
    """η after one sweep of one problem, with every slope and loss worked out afresh."""
    point, edges = point.copy(), 2 + options.rank * np.cumsum([0, *X.shape[1:]])

    def predictor(point):
        eta = point[:, :2] @ basis
        for k, r in np.ndindex(len(y), options.rank):
            scores = X - options.intercept * np.tensordot(weights, X, 1)
            for low, high in pairwise(edges):
                scores = np.tensordot(scores, point[k, low:high].reshape(options.rank, -1)[r], (1, 0))
            eta[k] += scores
        return eta

    def log_total(eta):
        return logsumexp(eta + offset, 0) if len(y) > 1 else np.logaddexp(0, eta + offset)[0]

    for (low, high), k in ((mode, k) for mode in pairwise(edges) for k in range(len(y))):
        eta, own = predictor(point), [0, 1, *range(low, high)]
        units = np.eye(point.size).reshape(len(y), -1, *point.shape)[k, own]
        design = np.array([predictor(point + unit)[k] - eta[k] for unit in units])
        mean = np.exp(eta[k] + offset[k] - log_total(eta)) if options.logistic else eta[k] + offset[k]
        bend, slope = weights * (mean * (1 - mean) if options.logistic else 1), weights * (y[k] - mean)
        step, gain = plain_model(design, bend, slope, point[k, own], options)
        move, length = np.outer(np.arange(len(y)) == k, step @ design), 1.0
        while options.logistic and np.abs(move[k, weights > 0]).max() > 1:
            above = weights @ (log_total(eta + length * move) - log_total(eta) - length * mean * move[k])
            if above <= length * (gain / 4 + bend @ move[k] ** 2 / 2):
                break
            length /= 2
        point[k, own] += length * step
    return predictor(point)


def plain_model(design, bend, slope, start, options):
    centres = options.intercept * design @ bend / bend.sum()
    rows, coef, count, gains, full = design - centres[:, None], start.copy(), len(start), [], True
    for number in range(glm.MAX_PASSES):
        gains.append(0.0)
        for j in np.arange(1, count + 1) * glm.PRIMES[number % len(glm.PRIMES)] % count:
            if (coef[j] == 0 and not full) or (j == 0 and options.intercept):
                continue
            l1, l2 = (options.l1, options.l2) if j >= 2 else (0, 0)
            curvature = bend @ rows[j] ** 2
            pull = rows[j] @ (slope - bend * ((coef - start) @ rows)) + curvature * coef[j]
            shrunk = max(pull - l1, 0) + (0 if options.nonnegative and j >= 2 else min(pull + l1, 0))
            new = shrunk and shrunk / (curvature + l2)
            gains[-1], coef[j] = gains[-1] + (curvature + l2) * (new - coef[j]) ** 2, new
        if full and gains[-1] <= glm.PASS_TOL * gains[0]:
            break
        full = gains[-1] <= glm.PASS_TOL * gains[0]
    step = coef - start
    step[0] += options.intercept * (slope.sum() / bend.sum() - step @ centres)
    return step, sum(gains) + options.intercept * slope.sum() ** 2 / bend.sum()


@pytest.mark.parametrize("case", CASES)
def test_a_sweep_matches_a_plain_version(case, rng, device, dtype):
    X, scale, data, point, options = draw(rng, *CASES[case])
    expected = plain_sweep(X * scale[0], *data[:3], data[3][0], point[0], options)
    state = sweep(X, scale, data, point, options, 1, device, dtype, reduced=case == "multinomial")
    np.testing.assert_allclose(state.eta[0], expected, atol=10 * TOLERANCE[dtype])


def test_each_problem_may_have_its_own_data_and_penalty(rng, device):
    X, scale, (*first, weights), point, options = draw(rng, (2, 2), 7, 1, 1, {}, count=2)
    second = draw(rng, (2, 2), 7, 1, 1, {})[2][:3]
    penalties = options.l1 = np.array([0.01, 0.05])
    state = sweep(X, scale, (*map(np.stack, zip(first, second)), weights), point, options, 1, device)
    for member, data in enumerate([first, second]):
        options.l1 = penalties[member]
        expected = plain_sweep(X * scale[member], *data, weights[member], point[member], options)
        np.testing.assert_allclose(state.eta[member], expected, atol=1e-9)


@pytest.mark.parametrize("backend", TRITON)
def test_samples_beyond_those_in_registers(backend, rng, monkeypatch):
    monkeypatch.setattr("tensorreg.kernels.cuda.tiles._MOST_ROW_WARPS", 1)
    X, scale, data, point, options = draw(rng, (2, 2), 140, 1, 1, {})
    expected = plain_sweep(X * scale[0], *data[:3], data[3][0], point[0], options)
    with running(backend) as device:
        state = sweep(X, scale, data, point, options, 1, device, reduced=True)
    np.testing.assert_allclose(state.eta[0], expected, atol=1e-9)


@pytest.mark.parametrize("backend", TRITON)
def test_momentum_and_stopping_agree_between_the_versions(backend, rng):
    X, scale, data, point, options = draw(rng, (2, 2), 6, 1, 1, {"logistic": False, "tol": 0.03}, count=2)
    states = []
    for each in ("numba", backend):
        with running(each) as device:
            states.append(sweep(X, scale, data, point, options, 9, device))
    assert states[0].report[:, glm.CONVERGED].any()
    assert states[0].report[:, glm.SWEEPS].max() > 2
    for expected, actual in zip(*states):
        np.testing.assert_allclose(actual, expected, atol=1e-9)


def test_contracting_inside_the_kernel_equals_being_handed_the_designs(rng):
    X, scale, data, point, options = draw(rng, (5, 3, 4), 40, 3, 2, {})
    for own, handed in zip(
        *(sweep(X, scale, data, point, options, 9, "cpu", reduced=r) for r in (False, True))
    ):
        np.testing.assert_allclose(own, handed, atol=1e-8)


@pytest.mark.parametrize(("family", "outputs"), [("gaussian", 1), ("binomial", 1), ("multinomial", 3)])
@pytest.mark.parametrize("l1_ratio", [0.0, 0.5, 1.0])
def test_the_block_solver_finds_nothing_to_improve(family, outputs, l1_ratio, rng):
    X, scale, (basis, y, offset, weights), _, _ = draw(rng, (4, 3), 80, outputs, 2, {}, count=2)
    X[:, 0] += y[0, :, None]
    samples, new = ResidentSamples(torch.tensor(X)), torch.tensor
    problem = GLMProblem(
        weights=new(weights),
        scales=new(scale),
        basis=new(basis),
        y=new(y),
        offset=new(offset),
        null_fixed=samples.tensor.new_zeros(2, outputs, 2),
        fold=torch.arange(2),
        centred=True,
        family=make_family(family),
        regulariser=ElasticNet(l1_ratio, 2.0),
        alpha=0.0,
    ).with_null_model()
    start, problem = data_starts(samples, problem, 2, [0.0], 0), replace(problem, alpha=0.02)
    ours = descend(samples, fused(samples, problem), start, Stopping(1e-7, 500))
    again = descend(samples, problem, ours.iterate, Stopping(1e-7, 500))
    assert ours.converged.all() and ours.iterate.factors[0].any()
    for name in ("objective", "eta", "shift"):
        torch.testing.assert_close(getattr(ours, name), getattr(again, name), atol=1e-4, rtol=0)


@pytest.mark.parametrize("backend", TRITON)
@pytest.mark.filterwarnings("ignore")
def test_a_whole_fit(backend, rng):
    X, y = rng.normal(size=(12, 2, 2)), np.arange(12) % 2
    model = TensorLogisticRegressionCV(1, alphas=[0.02], criterion="aic", n_init=1, max_iter=2, tol=0.01)
    check_whole_fit(lambda device: model.set_params(device=device).fit(X, y).coef_, ["glm"], backend)


@pytest.mark.parametrize("reduced", [False, True])
def test_compiles_at_real_sizes(reduced):
    def call(dtype):
        def new(*shape):
            return torch.empty(shape, dtype=dtype, device="meta")

        count, outputs, n = (60, 8, 20_000) if reduced else (18, 1, 170)
        data = glm.Data(
            new(3).long(), new(3, n), new(outputs, n), new(outputs, n), new(count, n), new(4).double()
        )
        state = glm.SweepState(
            new(count, 2, outputs, 411), new(count, outputs, n), new(count, outputs), new(count, 5)
        )
        options = glm.SweepOptions(3, *[not reduced] * 3)
        if reduced:
            glm.run_block(new(count * outputs * 3, 100, n), data, state, options, 0)
        else:
            glm.run_sweeps(new(68 * 68, glm.padded(n)), None, data, state, options, range(500))

    dtypes = DTYPES[: 2 - reduced]  # with reduced designs and no options, little code is left
    assert len(check_compiles(call, dtypes=dtypes, most_spilled=64)) == 2 * len(dtypes)
