import numpy as np
import pytest
import torch

from tensorreg import MultiwayDWD
from tensorreg.kernels.dwd import STEEPNESS, descend_dwd
from tests.kernels.harness import TOLERANCE, TRITON, check_compiles, check_whole_fit


def random_problems(rng, count, rank, size, q, n, spread=1.0):
    roots = rng.normal(size=(count, rank, rank + 2)) / 3
    return {
        "design": spread * rng.normal(size=(count, rank * size, n)),
        "basis": np.vstack([np.ones(n), rng.normal(size=(q, n))])[:q],
        "signs": rng.permuted(np.resize([1.0, -1.0], (count, n)), axis=1),
        "weights": rng.dirichlet(np.full(n, 5), count),
        "factor": rng.normal(size=(count, rank, size)) * (rng.random((count, rank, size)) < 0.7),
        "fixed": rng.normal(size=(count, q)),
        "l1": rng.uniform(0.02, 0.1, (count, rank)),
        "ridge": roots @ roots.swapaxes(1, 2),
        "noise": np.zeros((count, rank * size)),
    }


def member(problems, index):
    return {name: values if name == "basis" else values[index] for name, values in problems.items()}


def descend(problems, device, dtype=torch.float64, **options):
    tensors = {name: torch.tensor(values, dtype=dtype, device=device) for name, values in problems.items()}
    with torch.device("meta"):
        factor, fixed, fall, loss = descend_dwd(**tensors, **options)
    for name, tensor in tensors.items():
        assert torch.equal(tensor.cpu(), torch.tensor(problems[name], dtype=dtype))
    return [part.cpu().numpy() for part in (torch.cat([factor.flatten(1), fixed], 1), fall, loss)]


class Plain:
    """One problem over a single vector of coefficients, with everything worked out afresh."""

    def __init__(self, design, basis, signs, weights, factor, fixed, l1, ridge, noise):
        self.rows, self.weights = np.vstack([design, basis]) * signs, weights
        self.start, self.size = np.r_[factor.ravel(), fixed], factor.size
        self.l1 = np.r_[np.repeat(l1, factor.shape[1]), np.zeros(len(fixed))]
        self.ridge = np.pad(np.kron(ridge, np.eye(factor.shape[1])), (0, len(fixed)))

    def loss(self, coef):
        return self.weights @ [1 - u if u <= 0.5 else 1 / (4 * u) for u in coef @ self.rows]

    def penalty(self, coef):
        return self.l1 @ abs(coef) + coef @ self.ridge @ coef / 2

    def gradient(self, coef):
        return self.rows @ (self.weights * [-1 if u <= 0.5 else -1 / (4 * u * u) for u in coef @ self.rows])

    def step(self, start, max_sweeps, tol):
        reach = np.array([u if u > 0.5 else 0.5 + STEEPNESS * (0.5 - u) for u in start @ self.rows])
        gradient, hessian = self.gradient(start), self.rows * self.weights / (2 * reach**3) @ self.rows.T

        def model(coef):
            return (coef - start) @ (gradient + hessian @ (coef - start) / 2) + self.penalty(coef)

        coef, full, enough = start.copy(), True, None
        for _ in range(max_sweeps):
            before = model(coef)
            for j in [j for j in range(len(coef)) if full or coef[j] or j >= self.size]:
                stiffness = hessian[j, j] + self.ridge[j, j]
                z = stiffness * coef[j] - gradient[j] - hessian[j] @ (coef - start) - self.ridge[j] @ coef
                coef[j] = np.sign(z) * max(abs(z) - self.l1[j], 0) / stiffness
            gain = before - model(coef)
            enough = tol * gain if enough is None else enough
            if full and gain <= enough:
                break
            full = gain <= enough
        move, fall, length = coef - start, model(start) - model(coef), 1
        while self.loss(start + length * move) > self.loss(start) + length * (
            gradient @ move + move @ hessian @ move / 2 + fall / 2
        ):
            length /= 2
        return (coef if length == 1 else start + length * move), fall, length


@pytest.mark.parametrize("shape", [(1, 1, 1, 0, 3), (2, 2, 2, 2, 7), (1, 1, 3, 1, 37), (1, 1, 1, 1, 2070)])
def test_matches_a_plain_version(rng, device, dtype, shape):
    problems = random_problems(rng, *shape)
    coefs, falls, losses = descend(problems, device, dtype, max_steps=2, max_sweeps=3, tol=0.05, settled=0)
    for index, coef in enumerate(coefs):
        plain = Plain(**member(problems, index))
        middle, first, _ = plain.step(plain.start, 3, 0.05)
        expected, second, _ = plain.step(middle, 3, 0.05)
        assert not np.allclose(expected, plain.start)
        np.testing.assert_allclose(coef, expected, atol=10 * TOLERANCE[dtype])
        np.testing.assert_array_equal(coef == 0, expected == 0)
        assert falls[index] == pytest.approx(first + second, rel=10 * TOLERANCE[dtype])
        assert losses[index] == pytest.approx(plain.loss(middle), rel=10 * TOLERANCE[dtype])


def test_a_step_that_overshoots_is_shortened(rng, device):
    problems = random_problems(rng, 1, 1, 3, 1, 9, spread=30)
    plain = Plain(**member(problems, 0))
    expected, _, length = plain.step(plain.start, 2, 0)
    assert length < 0.5
    coef = descend(problems, device, max_steps=1, max_sweeps=2, tol=0)[0][0]
    np.testing.assert_allclose(coef, expected, rtol=1e-9)
    assert plain.loss(coef) + plain.penalty(coef) < plain.loss(plain.start) + plain.penalty(plain.start)


@pytest.mark.parametrize("spread", [0.1, 1, 100])
def test_reaches_the_optimality_conditions(rng, spread):
    problems = random_problems(rng, 20, 2, 6, 2, 30, spread)
    problems["l1"] *= spread
    coefs = descend(problems, "cpu", max_steps=300, settled=1e-22)[0]
    assert 0.1 < (coefs == 0).mean() < 0.9
    for index, coef in enumerate(coefs):
        plain = Plain(**member(problems, index))
        slope, active = plain.gradient(coef) + plain.ridge @ coef, coef != 0
        np.testing.assert_allclose(
            slope[active], -(plain.l1 * np.sign(coef))[active], atol=1e-7 * max(spread, 1)
        )
        assert (abs(slope) <= plain.l1 + 1e-9)[~active].all()


def test_problems_can_share_a_design(rng, device):
    problems = random_problems(rng, 2, 1, 2, 1, 5)
    tensors = {name: torch.tensor(values, device=device) for name, values in problems.items()}
    tensors["design"] = tensors["design"][:1].expand(2, -1, -1)
    factor = descend_dwd(**tensors, max_steps=1, max_sweeps=2, tol=0)[0]
    plain = Plain(**{**member(problems, 1), "design": problems["design"][0]})
    np.testing.assert_allclose(factor[1, 0].cpu(), plain.step(plain.start, 2, 0)[0][:2], atol=1e-10)


def test_rounding_noise_is_not_fitted(rng, device):
    problems = random_problems(rng, 1, 1, 2, 1, 8)
    problems["design"][0, 0] *= 1e-16
    problems.update(l1=np.zeros((1, 1)), ridge=np.zeros((1, 1, 1)), noise=np.full((1, 2), 1e-14))
    coef = descend(problems, device, max_steps=6, max_sweeps=2)[0][0]
    assert abs(coef[0]) < 10
    assert coef[1] != problems["factor"][0, 0, 1]


@pytest.mark.parametrize(
    ("count", "rank", "size", "n"),
    [
        pytest.param(66, 2, 30, 100, id="the rank-2 simulation"),
        pytest.param(66, 1, 6750, 20_000, id="over 2^31 entries"),
    ],
)
def test_compiles_at_real_sizes(count, rank, size, n):
    def call(dtype):
        shapes = [(count, rank * size, n), (1, n), (count, n), (count, n), (count, rank, size), (count, 1)]
        shapes += [(count, rank), (count, rank, rank), (count, rank * size)]
        descend_dwd(*(torch.empty(shape, dtype=dtype, device="meta") for shape in shapes))

    assert len(check_compiles(call)) == 4


@pytest.mark.parametrize("backend", TRITON)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_whole_fit(rng, backend):
    X, y = rng.normal(size=(9, 3, 2)), np.arange(9) % 2
    X[y == 1] += 0.7

    def fit(device):
        return MultiwayDWD(l1=0.05, n_init=1, max_iter=2, device=device).fit(X, y).coef_

    check_whole_fit(fit, ["dwd"], backend)
