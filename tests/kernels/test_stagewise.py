import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from tensorreg import SURFRegressor, memory_budget, surf_path
from tensorreg.kernels.stagewise import Fits, Slices, State, Stops, take_steps
from tensorreg.models.surf.problem import Problems, Settings
from tensorreg.models.surf.slices import slice_source
from tensorreg.models.surf.stagewise import Stagewise
from tensorreg.samples import ResidentSamples, StreamedSamples
from tests.kernels.harness import TOLERANCE, TRITON, check_compiles, check_whole_fit, recording, running
from tests.models.surf.plain import correlated, low_rank_data, outer, plain_path


@pytest.fixture(autouse=True)
def few_programs(monkeypatch):
    """The interpreter runs them one after another, and each then has several rows."""
    pytest.importorskip("triton")
    monkeypatch.setattr("tensorreg.kernels.cuda.stagewise._MOST_PROGRAMS", 2)
    monkeypatch.setattr("tensorreg.models.surf.stagewise._TRITON_STEPS_BETWEEN_SLICES", 3)


@pytest.mark.parametrize(("n", "shape"), [(9, (5,)), (131, (17, 3)), (11, (3, 1, 2)), (13, (2, 3, 2, 2))])
def test_steps_match_the_printed_algorithm(rng, device, dtype, n, shape):
    X, y, _ = low_rank_data(rng, n, shape)
    lambdas, coefs = plain_path(X, y, 0.11, 0.1, 1e-4, 7)
    data = (torch.tensor(values, dtype=dtype, device=device) for values in (X, y))
    path = surf_path(*data, step_size=0.11, l2=0.1, xi=1e-4, max_steps=7)
    assert len(path) == 7
    assert_allclose(path.lambdas, lambdas, atol=TOLERANCE[dtype])
    assert_allclose([path.coef(step) for step in range(7)], coefs, atol=TOLERANCE[dtype])


def test_backward_steps_clear_entries_exactly(device):
    rng = np.random.default_rng(0)
    X, y, _ = low_rank_data(rng, 12, (3, 3))
    X = correlated(X)
    lambdas, coefs = plain_path(X, y, 0.13, 0.01, 1e-5, 20)
    assert (np.diff(np.count_nonzero(coefs, axis=(1, 2))) < 0).any()
    path = surf_path(X, y, step_size=0.13, xi=1e-5, max_steps=20, device=device)
    assert_allclose(path.lambdas, lambdas, atol=1e-10)
    assert_allclose([path.coef(step) for step in range(len(path))], coefs, rtol=1e-9)


@pytest.mark.parametrize("held_as", [ResidentSamples, StreamedSamples])
def test_each_fold_sees_its_own_standardised_data(rng, device, held_as):
    X, y, _ = low_rank_data(rng, 14, (2, 3, 2))
    X, Z = X * rng.uniform(0.5, 2, X.shape[1:]) + 5, rng.standard_normal((14, 2))
    train = rng.uniform(0.5, 2, (2, 14)) * (np.arange(14) % 4 != [[0], [1]])
    settings = Settings(0.1, 0.15, 1e-4, 6, fit_intercept=True, standardize=True)
    x, response, covariates, inside, outside, grid = (
        torch.tensor(a, dtype=torch.float64, device=device) for a in (X, y, Z, train, train == 0, [9, 0.5, 0])
    )
    with memory_budget("1KB"):
        problems = Problems(slice_source(held_as(x)), covariates, inside, outside, settings)
        stops = Stagewise(problems, problems.response(response), settings).advance(problems, grid)

    for weights, factors, errors in zip(train, stops.factors.cpu().numpy(), stops.errors.cpu().numpy()):
        deviation = np.sqrt(np.average((X - np.average(X, 0, weights)) ** 2, 0, weights))
        columns, fixed = np.c_[y, (X / deviation).reshape(14, -1)], np.c_[np.ones(14), Z]
        columns -= fixed @ np.linalg.lstsq(*(a * np.sqrt(weights)[:, None] for a in (fixed, columns)))[0]
        lambdas, coefs = plain_path(
            columns[:, 1:].reshape(X.shape), columns[:, 0], 0.15, 0.1, 1e-4, 6, weights
        )
        for level, joined, error in zip([9, 0.5, 0], factors, errors):
            expected = [0 * coefs[0], *coefs[lambdas >= level]][-1]
            assert_allclose(outer(np.split(joined, [2, 5])), expected, atol=1e-10)
            residual = columns[:, 0] - columns[:, 1:] @ expected.ravel()
            assert error == pytest.approx(np.mean(residual[weights == 0] ** 2))


@pytest.mark.parametrize("backend", TRITON)
@pytest.mark.parametrize(
    ("kernel", "arguments"),
    [
        ("stagewise", {"step_size": 0.4, "cv": 2}),
        ("coordinate_descent", {"solver": "acs", "l1": 1.1, "tol": 0.1}),
    ],
)
def test_a_whole_fit(rng, backend, kernel, arguments):
    X, y, _ = low_rank_data(rng, 30, (3, 2), active=2, snr=20)
    check_whole_fit(
        lambda device: SURFRegressor(1, device=device, **arguments).fit(X, y).coef_, [kernel], backend
    )


def test_a_step_is_one_launch_for_all_folds_and_rows(rng, monkeypatch):
    monkeypatch.setattr("tensorreg.kernels.cuda.stagewise._MOST_PROGRAMS", 256)
    X, y, _ = low_rank_data(rng, 20, (2, 2))
    x, response = torch.tensor(X), torch.tensor(y)
    weights, settings = torch.ones(3, 20, dtype=x.dtype), Settings(0.1, 0.01, None, 3)
    problems = Problems(slice_source(ResidentSamples(x)), x.new_zeros(20, 0), weights, weights, settings)
    tracer = Stagewise(problems, problems.response(response), settings)
    with running("interpreter"), recording() as launches:
        tracer.advance(problems, x.new_zeros(1))
    assert tracer.taken.tolist() == [3] * 3
    assert [keywords["grid"] for _, _, keywords in launches] == [(3, 5)] * 3


def test_compiles_at_the_papers_size():
    """656 scans of 240 × 175 × 176 are past 2³¹ entries. Smaller problems run the same binary."""
    shape, n, batch = (240, 175, 176), 656, 6
    size, entries = sum(shape), int(np.prod(shape))

    def call(dtype):
        def empty(*shapes, dtype=dtype):
            return [torch.empty(shape, dtype=dtype, device="meta") for shape in shapes]

        slices = Slices(*empty((entries, n)), *empty(size, (4, 3), 4, dtype=torch.int64))
        fits = Fits(
            *empty((batch, entries), (batch, entries), (batch, 2, n), (batch, n), (batch, n), batch, batch)
        )
        taken, passed = empty(batch, batch, dtype=torch.int64)
        state = State(*empty((batch, size), (batch, size, n), (batch, n), batch), taken)
        stops = Stops(*empty((batch, 13)), passed, *empty((batch, 13, size), (batch, 13)))
        take_steps(shape, slices, fits, state, stops, 2**62, 2)

    assert len(check_compiles(call)) == 4
