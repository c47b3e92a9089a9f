import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from tensorreg import SparseCP
from tensorreg.kernels.poisson import Slices, descend_rows
from tests.kernels.harness import TOLERANCE, TRITON, check_compiles, check_whole_fit, running

FLOOR = 1e-6


def problem(rng, lengths, others, members, rank):
    """Rows with these numbers of counts; some entries are zero, and one is held there."""
    edges = np.cumsum([0, *lengths])
    stack = rng.uniform(0.2, 2, (9, members, rank)) * (rng.random((9, members, rank)) < 0.9)
    shape = len(lengths), members, rank
    rows = rng.uniform(0, 2, shape) * (rng.random(shape) < 0.8)
    exposure = rng.uniform(0.3, 9, shape) * (1 + np.array(lengths))[:, None, None]
    l1 = rng.uniform(0, 1, shape)
    l1[-1, -1, 1:2] = np.inf
    l2 = rng.uniform(0, 1, shape) * (rng.random(shape) < 0.5)
    partners = rng.integers(9, size=(edges[-1], others))
    return edges, partners, 1.0 + rng.poisson(2, edges[-1]), stack, rows, exposure, l1, l2


def run(arrays, passes, device, dtype=torch.float64):
    edges, partners, *floats = arrays
    counts, *rest = (torch.tensor(array, device=device, dtype=dtype) for array in floats)
    slices = Slices(torch.tensor(edges, device=device), torch.tensor(partners, device=device).int(), counts)
    with torch.device("meta"):
        return [result.cpu().numpy() for result in descend_rows(slices, *rest, FLOOR, passes)]


def single_rows(arrays):
    edges, partners, counts, stack, *per_row = arrays
    for i, member in np.ndindex(per_row[0].shape[:2]):
        entries = slice(edges[i], edges[i + 1])
        products = stack[partners[entries], member].prod(1)
        yield (i, member), products, counts[entries], *(array[i, member].copy() for array in per_row)


def plain_pass(products, counts, row, exposure, l1, l2):
    """Each step is the root of the bound on the slope."""
    for r, old in enumerate(row):
        shares = products[:, r] / (FLOOR + products @ row)
        pull, bend, level = counts @ shares, counts @ shares**2, exposure[r] + l1[r] + l2[r] * old
        if np.isinf(level) or bend + l2[r] == 0:
            row[r] = 0
        elif pull > level:
            row[r] += np.roots([l2[r] * bend / pull, l2[r] + level * bend / pull, level - pull]).max()
        elif old:
            reach = shares.max(initial=0) if 5 * (level - pull) > old * bend else 1 / old
            row[r] = max(0, old - (level - pull) / (bend + l2[r] + (level - pull) * reach))
    return row


def objective(row, products, counts, exposure, l1, l2):
    return (
        (exposure + np.nan_to_num(l1, posinf=0)) @ row
        + l2 @ row**2 / 2
        - counts @ np.log(FLOOR + products @ row)
    )


@pytest.mark.parametrize(
    ("lengths", "others", "members", "rank"), [([1], 1, 1, 1), ([5, 0, 140], 2, 2, 3), ([7, 3], 3, 1, 5)]
)
def test_matches_a_plain_version(rng, device, dtype, lengths, others, members, rank):
    arrays = problem(rng, lengths, others, members, rank)
    rows, progress, logs = run(arrays, 1, device, dtype)
    close = {"rtol": 20 * TOLERANCE[dtype], "atol": 20 * TOLERANCE[dtype]}
    for place, products, counts, old, *weights in single_rows(arrays):
        new = plain_pass(products, counts, old.copy(), *weights)
        np.testing.assert_allclose(rows[place], new, **close)
        np.testing.assert_array_equal(rows[place] == 0, new == 0)
        np.testing.assert_allclose(logs[place], counts @ np.log(FLOOR + products @ new), **close)
        assert progress[place] > 0 or not (new - old)[np.isfinite(weights[1])].any()


def test_no_pass_raises_the_objective_and_many_reach_its_minimum(rng):
    arrays = problem(rng, [30, 8, 2, 60], 2, 3, 4)
    arrays[4][np.isinf(arrays[6])] = 0
    with running("numba") as device:
        ends = [run(arrays, passes, device)[0] for passes in (0, 1, 2, 3, 500)]
    assert 0 < (ends[-1] == 0).mean() < 1
    for place, products, counts, old, *weights in single_rows(arrays):
        values = [objective(end[place], products, counts, *weights) for end in ends]
        bounds = [(0, 0 if np.isinf(l1) else None) for l1 in weights[1]]
        best = minimize(objective, old + 0.1, (products, counts, *weights), bounds=bounds)
        assert (np.diff(values) <= 1e-9).all() and values[-1] <= best.fun + 1e-7


@pytest.mark.parametrize(
    ("size", "entries", "others", "rank"),
    [
        pytest.param(242, 10**5, 2, 10, id="a school"),
        pytest.param(10**6, 3 * 10**9, 3, 100, id="over 2^31 entries"),
    ],
)
def test_compiles_at_real_sizes(size, entries, others, rank):
    def call(dtype):
        with torch.device("meta"):
            partners = torch.empty(entries, others, dtype=torch.int32)
            slices = Slices(
                torch.empty(size + 1, dtype=torch.int64), partners, torch.empty(entries, dtype=dtype)
            )
            stack, rows = (torch.empty(length, 4, rank, dtype=dtype) for length in (3 * size, size))
        descend_rows(slices, stack, rows, rows, rows, rows, FLOOR, 2)

    assert len(check_compiles(call)) == 4


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("backend", TRITON)
def test_a_whole_fit_goes_through_triton(rng, backend):
    Z = rng.poisson(np.einsum("i,j,k", [1, 4], [1, 2], [3, 1])).astype(float)
    Z[0, 0, 0] = np.nan

    def fit(device):
        model = SparseCP(1, loss="poisson", alpha=0.1, init=[np.ones((2, 1))] * 3, max_iter=1, device=device)
        assert model.fit(Z, offset=[0.1, 0.5]).explained_variance_ > 0.1  # so it has left the start
        return model.reconstruct()

    check_whole_fit(fit, ["poisson"], backend)
