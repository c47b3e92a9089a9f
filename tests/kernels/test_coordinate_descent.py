import numpy as np
import pytest
import torch
from sklearn.linear_model import ElasticNet

from tensorreg.kernels.coordinate_descent import descend_design, descend_gram
from tests.kernels.harness import TOLERANCE, check_compiles

FORMS = ["gram", "design"]


def descend(form, design, residual, coef, l1, l2, *, device, dtype=torch.float64, **options):
    """Either kernel on a problem in design form, from NumPy to NumPy."""
    if form == "gram":
        design, residual = design @ design.swapaxes(1, 2), (design @ residual[..., None])[..., 0]
    tensors = [torch.tensor(a, dtype=dtype, device=device) for a in (design, residual, coef, l1, l2)]
    with torch.device("meta"):
        result = (descend_gram if form == "gram" else descend_design)(*tensors, **options)
    return result.cpu().numpy()


def plain_descent(design, residual, start, l1, l2, nonnegative, max_passes, tol):
    """One problem, with every slope worked out afresh."""
    coef, full, enough = start.copy(), True, None
    for _ in range(max_passes):
        progress = 0.0
        for j in range(len(coef)) if full else np.flatnonzero(coef):
            curvature = design[j] @ design[j]
            pull = design[j] @ (residual - (coef - start) @ design) + curvature * coef[j]
            shrunk = max(pull - l1[j], 0) + (0 if nonnegative else min(pull + l1[j], 0))
            new = shrunk / (curvature + l2[j])
            progress += (curvature + l2[j]) * (new - coef[j]) ** 2
            coef[j] = new
        enough = tol**2 * progress if enough is None else enough
        if full and progress <= enough:
            break
        full = progress <= enough
    return coef


def random_problems(rng, count, size, n):
    design = rng.normal(size=(count, size, n)) / n**0.5
    coef = rng.normal(size=(count, size)) * (rng.random((count, size)) < 0.5)
    return design, rng.normal(size=(count, n)), coef, *rng.uniform(0.05, 0.5, size=(2, count, size))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("shape", "nonnegative", "max_passes"),
    [((1, 1, 1), False, 3), ((2, 5, 7), False, 20), ((2, 5, 3), True, 20), ((1, 33, 37), False, 2)],
)
def test_matches_a_plain_version(rng, device, dtype, form, shape, nonnegative, max_passes):
    problems = random_problems(rng, *shape)
    options = {"nonnegative": nonnegative, "max_passes": max_passes, "tol": 0.1}
    expected = np.array([plain_descent(*problem, **options) for problem in zip(*problems)])
    assert not np.allclose(expected, problems[2])
    actual = descend(form, *problems, device=device, dtype=dtype, **options)
    np.testing.assert_allclose(actual, expected, atol=TOLERANCE[dtype])
    np.testing.assert_array_equal(actual == 0, expected == 0)


@pytest.mark.parametrize(("form", "shape"), [("design", (2, 3, 2100)), ("gram", (1, 37, 9))])
def test_vectors_longer_than_a_block(rng, device, monkeypatch, form, shape):
    if form == "gram":  # a Gram matrix of several real blocks would take the interpreter minutes
        pytest.importorskip("triton")
        monkeypatch.setattr("tensorreg.kernels.cuda.coordinate_descent._LARGEST_IN_REGISTERS", 0)
        monkeypatch.setattr("tensorreg.kernels.cuda.coordinate_descent.tile", lambda width: (32, 1))
    problems = random_problems(rng, *shape)
    expected = [plain_descent(*problem, False, 2, 0) for problem in zip(*problems)]
    actual = descend(form, *problems, device=device, max_passes=2, tol=0)
    np.testing.assert_allclose(actual, expected, atol=1e-10)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("nonnegative", [False, True])
def test_reaches_the_elastic_net_solution(rng, device, form, nonnegative):
    n, alpha, ratio = 30, 0.2, 0.7
    X = rng.normal(size=(n, 5))
    y = X @ [1.5, -1, 0, 0, 0.6] + 0.1 * rng.normal(size=n)
    l1, l2 = n * alpha * ratio, n * alpha * (1 - ratio)
    options = {"nonnegative": nonnegative, "tol": 1e-9}
    coef = descend(form, X.T[None], y[None], np.zeros((1, 5)), l1, l2, device=device, **options)[0]

    peer = ElasticNet(alpha, l1_ratio=ratio, fit_intercept=False, positive=nonnegative, tol=1e-12).fit(X, y)
    np.testing.assert_allclose(coef, peer.coef_, atol=1e-7)
    slope, active = X.T @ (y - X @ coef) - l2 * coef, coef != 0
    assert 0 < active.sum() < 5
    np.testing.assert_allclose(slope[active], l1 * np.sign(coef[active]), atol=1e-6)
    assert np.all((slope if nonnegative else abs(slope))[~active] <= l1)


def test_problems_can_share_a_gram_matrix(rng, device):
    design, residual, *rest = random_problems(rng, 3, 4, 6)
    expected = [plain_descent(design[0], *problem, False, 2, 0) for problem in zip(residual, *rest)]
    actual = descend("gram", design[:1], residual, *rest, device=device, max_passes=2, tol=0)
    np.testing.assert_allclose(actual, expected, atol=1e-10)


@pytest.mark.parametrize("form", FORMS)
def test_no_curvature_or_an_infinite_penalty_gives_zero(device, form):
    design, l1 = np.diag([0.0, 2.0, 1.0])[None], np.array([0, 0, np.inf])
    coef = descend(form, design, np.ones((1, 3)), np.ones((1, 3)), l1, 0.0, device=device)
    np.testing.assert_allclose(coef, [[0, 1.5, 0]])


def test_strided_inputs_are_read_rightly_and_left_unchanged(rng, device):
    problems = random_problems(rng, 2, 3, 4)
    tensors = [torch.tensor(np.asfortranarray(a), device=device) for a in problems]
    assert not tensors[0].is_contiguous()
    actual = descend_design(*tensors, max_passes=1)
    expected = [plain_descent(*problem, False, 1, 0) for problem in zip(*problems)]
    np.testing.assert_allclose(actual.cpu(), expected, atol=1e-10)
    for tensor, original in zip(tensors, problems):
        np.testing.assert_array_equal(tensor.cpu(), original)


@pytest.mark.parametrize(
    ("kernel", "matrix", "count", "nonnegative"),
    [
        pytest.param(descend_gram, (15, 192, 192), 15, False, id="GLM, 64 x 64 at rank 3"),
        pytest.param(descend_gram, (1, 20, 20), 100_000, True, id="PARAFAC rows at rank 20"),
        pytest.param(descend_design, (50, 2560, 20_000), 50, False, id="over 2^31 entries"),
    ],
)
def test_compiles_at_real_sizes(kernel, matrix, count, nonnegative):
    def call(dtype):
        shapes = matrix, (count, matrix[2]), (count, matrix[1])
        kernel(
            *(torch.empty(s, dtype=dtype, device="meta") for s in shapes), 0.1, 0.1, nonnegative=nonnegative
        )

    assert len(check_compiles(call)) == 4
