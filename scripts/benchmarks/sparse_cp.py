"""Sparse PARAFAC beside TensorLy and pyttb, and its recovery of the paper's designs."""

import logging
import warnings
from bisect import bisect_left
from functools import partial
from timeit import repeat

import numpy as np
import pyttb
from pyttb.gcp.handles import Objectives
from pyttb.gcp.optimizers import LBFGSB
from tensorly.decomposition import constrained_parafac, parafac

from experiments.studies.parafac_methods import count_zeros, shared_zeros
from scripts.benchmarks.ensemble import data_folder
from scripts.benchmarks.fresh import peak_memory
from scripts.benchmarks.harness import OURS, Bench, Side, part
from tensorreg import SparseCP, SparseCPCV
from tensorreg.datasets.parafac_simulation import make_sparse_cp
from tensorreg.diagnostics import explained_variance, factor_match_score

TABLE_2 = {"shape": (20, 20, 20), "rank": 10}
TABLE_3 = {"shape": (50, 50, 50), "rank": 9, "missing": 0.25}


def _quietly(fit, *args):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return fit(*args)


def _error(Z):
    """The relative error on the observed entries, of an estimator or of (weights, factors)."""
    return lambda decomposition: (1 - explained_variance(decomposition, Z)) ** 0.5


def _gaussian_tensor(shape, rank, missing=0.0, dtype=np.float64):
    """Gaussian factors and 20 dB of noise, made slice by slice so that no second copy exists."""
    rng = np.random.default_rng(0)
    first, second, *rest = (rng.standard_normal((size, rank)).astype(dtype) for size in shape)
    trailing = rest[0] if len(rest) == 1 else (rest[0][:, None] * rest[1]).reshape(-1, rank)
    Z = np.empty(shape, dtype)
    for row, slab in zip(first, Z):
        slab[:] = ((second * row) @ trailing.T).reshape(slab.shape)
        slab += 0.1 * rank**0.5 * rng.standard_normal(slab.shape, dtype)
        if missing:
            slab[rng.random(slab.shape) < missing] = np.nan
    return Z


@part
def path(bench: Bench) -> None:
    """The whole path with selection on Table 3's design, beside five starts of TensorLy at the true rank."""
    draws = [make_sparse_cp(**TABLE_3, random_state=seed) for seed in range(6)]

    def select(data):
        return [SparseCPCV(10, device=bench.device).fit(data.Z)]

    def five_starts(data):
        filled, mask = np.nan_to_num(data.Z), data.mask.astype(float)
        return [parafac(filled, 9, init="random", mask=mask, random_state=start) for start in range(5)]

    def mismatch(results):
        scores = (
            [factor_match_score(fit, data.factors) for fit in fits] for fits, data in zip(results, draws)
        )
        return 1 - np.mean([max(score) for score in scores])

    # TensorLy's time varies threefold with the draw, so each side is timed on all of them.
    ours, peer = (
        Side(lambda run=run: list(map(run, draws)), mismatch, warm=partial(run, draws[0]))
        for run in (select, five_starts)
    )
    title = "6 draws of 50³, rank 9, 25% missing (loss: 1 − mean score of the best start)"
    bench.race(title, ours, {"TensorLy, 5 starts": peer}, within=1, repeats=3)


def _race_unpenalised(bench, Z, peers, repeats):
    """Our fit with its defaults must end no higher than every peer, and 3× sooner than the fastest."""
    error = _error(Z)
    ours = Side(lambda: SparseCP(20, device=bench.device).fit(Z), error)
    sides = {name: Side(run, error, warm=lambda: None) for name, run in peers.items()}
    title = f"200³, rank 20, {np.isnan(Z).mean():.0%} missing"
    timings = bench.race(title, ours, sides, speedup=3, repeats=repeats)
    own, *others = (timing.loss for timing in timings.values())
    bench.figure("our error over the lowest of the peers'", own / min(others), at_most=1 + 1e-6)


def _from_pyttb(result):
    return result[0].weights, result[0].factor_matrices


def _random_ktensor(Z):
    """pyttb's own uniform start, drawn without the global random state."""
    rng = np.random.default_rng(0)
    return pyttb.ktensor([rng.random((size, 20)) for size in Z.shape])


@part
def complete(bench: Bench) -> None:
    """One unpenalised fit of a complete tensor. Each peer runs with its default stopping rule."""
    Z = _gaussian_tensor((200, 200, 200), 20)
    tensor, start = pyttb.tensor(Z), _random_ktensor(Z)
    peers = {
        "TensorLy, SVD start": lambda: parafac(Z, 20, random_state=0),
        "TensorLy, random start": lambda: parafac(Z, 20, init="random", random_state=0),
        "pyttb, nvecs start": lambda: _from_pyttb(pyttb.cp_als(tensor, 20, init="nvecs", printitn=0)),
        "pyttb, random start": lambda: _from_pyttb(pyttb.cp_als(tensor, 20, init=start, printitn=0)),
    }
    _race_unpenalised(bench, Z, peers, repeats=3)


@part
def missing_tensorly(bench: Bench) -> None:
    """The same with 25% missing, beside TensorLy's masked `parafac`, from its quicker start."""
    Z = _gaussian_tensor((200, 200, 200), 20, missing=0.25)
    run = partial(parafac, np.nan_to_num(Z), 20, init="random", mask=~np.isnan(Z), random_state=0)
    _race_unpenalised(bench, Z, {"TensorLy, random start": run}, repeats=1)


def _race_with_gaps(bench, size, rank, repeats, with_default=True):
    """Beside `parafac` from its default start, and from three random ones, whose times vary fivefold."""
    Z = _gaussian_tensor((size,) * 3, rank, missing=0.25)
    error, title = _error(Z), f"{size}³, rank {rank}, 25% missing"
    peer = partial(parafac, np.nan_to_num(Z), rank, mask=~np.isnan(Z))
    ours = Side(lambda: SparseCP(rank, device=bench.device).fit(Z), error)
    warm = partial(peer, n_iter_max=1, init="random", random_state=0)
    if with_default:
        default = Side(partial(peer, random_state=0), error, warm=warm)
        bench.race(title, ours, {"TensorLy, default start": default}, speedup=3, repeats=repeats)
    random = Side(
        lambda: [peer(init="random", random_state=seed) for seed in range(3)],
        lambda fits: min(map(error, fits)),
        steps=len,
        warm=warm,
    )
    bench.race(title, ours, {"TensorLy, a random start": random}, speedup=3, repeats=repeats)


@part
def missing_small(bench: Bench) -> None:
    """25% missing from 30³ to 80³. Of three random starts, the mean time and the lowest loss count."""
    for size, rank in [(30, 3), (30, 10), (50, 10), (80, 10), (80, 20)]:
        _race_with_gaps(bench, size, rank, repeats=3)


@part
def missing_large(bench: Bench) -> None:
    """The same at 120³ and 200³, without TensorLy's default start, which is the slower by far."""
    for size, rank in [(120, 10), (200, 10)]:
        _race_with_gaps(bench, size, rank, repeats=1, with_default=False)


@part
def missing_pyttb(bench: Bench) -> None:
    """The same beside `gcp_opt`, pyttb's solver for gaps. It is cut short, which only favours its time."""
    Z = _gaussian_tensor((200, 200, 200), 20, missing=0.25)
    tensor, mask = pyttb.tensor(np.nan_to_num(Z)), pyttb.tensor((~np.isnan(Z)).astype(float))
    solve = partial(pyttb.gcp_opt, tensor, 20, Objectives.GAUSSIAN, mask=mask, printitn=0)
    peers = {"pyttb, 10 iterations": lambda: _from_pyttb(solve(LBFGSB(maxiter=10), _random_ktensor(Z)))}
    logging.disable(logging.WARNING)  # pyttb logs a note on array order at every iteration
    try:
        _race_unpenalised(bench, Z, peers, repeats=1)
    finally:
        logging.disable(logging.NOTSET)


@part
def adamax(bench: Bench) -> None:
    """10⁸ entries: each solver from its default start, until within 1% of block descent's final error."""
    Z = _gaussian_tensor((465, 465, 465), 10)

    def fit(**options):
        return _quietly(SparseCP(10, device=bench.device, **options).fit, Z)

    def error(model):
        return (1 - model.explained_variance_) ** 0.5

    goal, sides = 1.01 * error(fit()), {}
    for solver in ("adamax", "bcd"):
        run = partial(fit, solver=solver)
        limit = _fewest_iterations(lambda limit, run=run: error(run(max_iter=limit)) <= goal)
        sides[solver] = Side(partial(run, max_iter=limit), error, warm=lambda: None)
        print(f"  {solver}: max_iter={limit}")
    title = f"465³, rank 10, to an error of {goal:.5f}"
    timings = bench.race(title, sides["adamax"], {"bcd": sides["bcd"]}, speedup=1, loss_slack=0.01, repeats=3)
    bench.figure("Adamax's error over that", timings[OURS].loss / goal, at_most=1)


def _fewest_iterations(suffices, most=32):
    """By doubling, then bisection; `most` if none suffices."""
    high = next((2**power for power in range(most.bit_length()) if suffices(2**power)), None)
    return most if high is None else bisect_left(range(high), True, lo=high // 2 + 1, key=suffices)


def _fit_for_memory(device, shape, rank, missing, tuned):
    Z = _gaussian_tensor(shape, rank, missing)
    model = SparseCPCV(rank, alphas=3, criterion=tuned, cv=2) if tuned else SparseCP(rank, alpha=1.0)
    _quietly(model.set_params(device=device, max_iter=2).fit, Z)
    return Z.nbytes


@part
def memory(bench: Bench) -> None:
    """Peak memory of a fit, the tensor itself included."""
    cases = {
        "200³, rank 20": ((200, 200, 200), 20, 0.0, None),
        "200³, rank 20, 25% missing": ((200, 200, 200), 20, 0.25, None),
        "250³, rank 5, 25% missing, chosen on held-out entries": ((250, 250, 250), 5, 0.25, "cv"),
    }
    for title, case in cases.items():
        bench.memory(title, _fit_for_memory, *case, at_most=3)
    # Loading the compiled kernels costs several times this tensor, so it is judged against an empty fit.
    (fixed, _), (peak, size) = (
        peak_memory(_fit_for_memory, bench.device, (shape, 10, 0.0, None))
        for shape in [(4, 3, 3, 4), (512, 3, 3, 512)]
    )
    note = f"the data, beyond the {fixed / 2**20:.0f} MiB of a tiny fit"
    bench.figure("512 × 3 × 3 × 512, rank 10", (peak - fixed) / size, "×", at_most=3, note=note)


def _recover(bench, design, replicates, score, zeros=None, **options):
    """Select without the truth, then compare with it."""
    rows = []
    for seed in range(replicates):
        data = make_sparse_cp(**design, random_state=seed)
        model = _quietly(SparseCPCV(device=bench.device, **options).fit, data.Z)
        found = shared_zeros(model.factors_, data.factors) / count_zeros(data.factors)
        rows.append((model.rank_ == design["rank"], factor_match_score(model, data.factors), found))
    right, mean_score, found = np.mean(rows, axis=0)
    bench.figure(f"true rank, of {replicates} replicates", 100 * right, "%", at_least=100 if zeros else None)
    bench.figure("1 − mean score", 1 - mean_score, at_most=round(1 - score, 6))
    bench.figure("true zeros found", 100 * found, "%", at_least=zeros)


@part
def table_2(bench: Bench) -> None:
    """Table 2's design, selected by BIC."""
    _recover(bench, TABLE_2, 50, 0.99, max_rank=10)


@part
def table_3(bench: Bench) -> None:
    """Table 3's design, selected by BIC."""
    _recover(bench, TABLE_3, 30, 0.999, 95, max_rank=10)


@part
def table_3_from_15(bench: Bench) -> None:
    """Table 3's design from `max_rank=15`."""
    _recover(bench, TABLE_3, 30, 0.999, 95, max_rank=15)


@part
def table_3_adamax(bench: Bench) -> None:
    """Table 3's design along Adamax's path from random starts, with the refit."""
    _recover(bench, TABLE_3, 5, 0.99, max_rank=10, solver="adamax", init="random")


_REAL = ("amino", "dorrit", "tv", "fujita", "ploeg")


@part
def real_ranks(bench: Bench) -> None:
    """The default's rank on tensors with an accepted one."""
    near = 0
    for name in _REAL:
        data = np.load(data_folder(f"tensors/{name}.npz"))
        with warnings.catch_warnings(action="ignore"):
            rank = SparseCPCV(device=bench.device).fit(data["Z"]).rank_
        bench.figure(name, rank, note=f"(accepted: {int(data['rank'])})")
        near += abs(rank - int(data["rank"])) <= 1
    bench.figure("within one", near, at_least=4)


@part
def constraints(bench: Bench) -> None:
    """Each constraint at rank 4, beside TensorLy's. Our penalty for smoothness is not theirs."""
    rng, peaks = np.random.default_rng(0), np.linspace(0.3, 0.7, 4)
    spectra = [np.exp(-np.square(np.linspace(0, 1, size)[:, None] - peaks) / 0.03) for size in (200, 50)]
    mixtures = np.einsum("ir,jr,kr->ijk", rng.random((200, 4)), *spectra)
    _constrained(bench, "dorrit", np.load(data_folder("tensors/dorrit.npz"))["Z"])
    _constrained(bench, "200 × 200 × 50", mixtures + 0.05 * rng.standard_normal(mixtures.shape))


def _constrained(bench: Bench, title: str, Z: np.ndarray) -> None:
    known = SparseCP(4, nonnegative=True).fit(Z).factors_
    start = (None, [np.random.default_rng(0).random((len(Z), 4)), known[1], np.ones((Z.shape[2], 4))])
    cases = {
        "non-negative": (
            {"nonnegative": [False, True, True]},
            partial(constrained_parafac, non_negative={1: True, 2: True}),
        ),
        "smooth": ({"smooth": 1}, partial(constrained_parafac, smoothness={1: 0.1})),
        "orthogonal": ({"orthogonal": 1}, partial(parafac, orthogonalise=True)),
        "fixed": ({"fixed": {1: known[1]}}, partial(parafac, init=start, fixed_modes=[1])),
    }
    for name, (options, peer) in cases.items():
        found = []
        for fit in (partial(SparseCP(4, **options).fit, Z), partial(peer, Z, 4, random_state=0)):
            seconds = min(repeat(partial(_quietly, fit), number=1, repeat=3))
            found.append((seconds, explained_variance(_quietly(fit), Z)))
        (ours, fit), (theirs, other) = found
        bench.figure(
            f"{title}, {name}, explaining {fit:.4f} against {other:.4f}; speed",
            theirs / ours,
            at_least=1,
            unit="×",
        )
