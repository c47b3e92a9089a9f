"""Counts beside pyttb, and PARAFAC2 and Tucker beside TensorLy."""

import warnings
from functools import partial

import numpy as np
import pyttb
import scipy.sparse
import tensorly
from sklearn.metrics import adjusted_rand_score
from tensorly.decomposition import parafac2, tucker

from scripts.benchmarks.ensemble import data_folder
from scripts.benchmarks.fresh import peak_memory
from scripts.benchmarks.harness import Bench, Side, part
from tensorreg import PARAFAC2, SparseCP, Tucker

_CLASSES = np.arange(240) % 10


def _quietly(fit, *args):
    with warnings.catch_warnings(action="ignore"):
        return fit(*args)


def _contacts():
    """Simulated meetings of 240 pupils of ten classes in 60 periods, mostly within a class."""
    rng = np.random.default_rng(0)
    pupils = (_CLASSES[:, None] == np.arange(10)) * rng.gamma(3, 1 / 3, (240, 1)) + 0.01
    return rng.poisson(0.3 * np.einsum("ir,jr,kr->ijk", pupils, pupils, rng.gamma(0.5, 1, (60, 10))))


def _deviance(Z, weights, factors):
    rates = np.prod([factor[at] for factor, at in zip(factors, Z.coords)], 0) @ weights
    expected = np.prod([factor.sum(0) for factor in factors], 0) @ weights
    return 2 * (Z.data @ np.log(Z.data / rates) - Z.data.sum() + expected)


def _race_counts(bench, title, counts, rank):
    """`cp_apr` runs at its defaults from its own kind of start. A cut at 40 s only favours its time."""
    Z = scipy.sparse.coo_array(counts.astype(float))
    forms = {"sparse": pyttb.sptensor(np.stack(Z.coords, 1), Z.data[:, None], Z.shape)}
    if Z.nnz > counts.size / 4:
        forms["dense"] = pyttb.tensor(counts.astype(float))

    def theirs(tensor):
        rng = np.random.default_rng(0)
        start = pyttb.ktensor([rng.random((size, rank)) for size in Z.shape])
        return pyttb.cp_apr(tensor, rank, init=start, printitn=0, stoptime=40)[0]

    def loss(fit):
        return _deviance(Z, fit.weights, fit.factor_matrices)

    fit = partial(SparseCP(rank, loss="poisson", device=bench.device).fit, Z)
    ours = Side(fit, lambda model: _deviance(Z, model.weights_, model.factors_))
    peers = {
        f"cp_apr, {name}": Side(partial(theirs, own), loss, warm=lambda: None) for name, own in forms.items()
    }
    bench.race(
        f"{title}, {Z.nnz:,} non-zeros, rank {rank} (loss: deviance)", ours, peers, speedup=3, repeats=1
    )
    return fit()


@part
def counts(bench: Bench) -> None:
    """The Poisson loss beside pyttb's `cp_apr`, on simulated contacts and on real microbiomes."""
    model = _race_counts(bench, "contacts", _contacts(), 10)
    bench.figure(
        "adjusted Rand index of the classes", adjusted_rand_score(_CLASSES, model.factors_[0].argmax(1))
    )
    _race_counts(bench, "ploeg", np.nan_to_num(np.load(data_folder("tensors/ploeg.npz"))["counts"]), 4)


def _fit_many_counts(device):
    """Ten overlapping blocks of 10⁶ events each, listed in no order and with 64-bit indices."""
    rng, shape = np.random.default_rng(0), (10**4, 10**4, 10**3)
    blocks = rng.integers(10, size=10**7)
    places = tuple((blocks * size // 10 + rng.integers(size // 4, size=len(blocks))) % size for size in shape)
    Z = scipy.sparse.coo_array((np.ones(len(blocks)), places), shape)
    del blocks
    _quietly(SparseCP(10, loss="poisson", n_init=2, max_iter=5, device=device).fit, Z)
    return Z.data.nbytes + sum(along.nbytes for along in Z.coords)


@part
def counts_memory(bench: Bench) -> None:
    """10⁷ counts in 10⁴ × 10⁴ × 10³ at rank 10, for 15 sweeps. Further sweeps take no more memory."""
    peak, size = peak_memory(_fit_many_counts, bench.device, ())
    note = f"beyond the imports, with the input's {size / 1e9:.2f} GB"
    bench.figure("peak memory", peak / 1e9, " GB", at_most=2, note=note)


@part
def shifted(bench: Bench) -> None:
    """PARAFAC2 of real chromatograms at rank 4. Of five seeds, the mean time and the lowest loss count."""
    Z = np.load(data_folder("decompositions/chromatograms.npz"))["Z"]
    ours = Side(
        lambda: [_quietly(PARAFAC2(4, device=bench.device, random_state=seed).fit, Z) for seed in range(5)],
        lambda fits: 1 - max(fit.explained_variance_ for fit in fits),
        steps=len,
    )
    peer = Side(
        lambda: [parafac2(list(Z), 4, random_state=seed, return_errors=True) for seed in range(5)],
        lambda fits: min(errors[-1] for _, errors in fits) ** 2,
        steps=len,
    )
    bench.race("5 × 97 × 209 (loss: share unexplained)", ours, {"TensorLy": peer}, speedup=3, repeats=3)


def _race_tucker(bench, title, Z, ranks):
    observed = ~np.isnan(Z)
    mask = None if observed.all() else observed

    def unexplained(fitted):
        return np.nansum(np.square(Z - fitted)) / np.nansum(np.square(Z))

    ours = Side(
        partial(_quietly, Tucker(ranks, device=bench.device).fit, Z),
        lambda fit: unexplained(fit.reconstruct()),
    )
    run = partial(tucker, np.nan_to_num(Z), list(ranks), mask=mask, random_state=0)
    peer = Side(run, lambda fit: unexplained(tensorly.tucker_to_tensor(fit)))
    bench.race(f"{title}, ranks {ranks} (loss: share unexplained)", ours, {"TensorLy": peer}, repeats=3)


@part
def tucker_fits(bench: Bench) -> None:
    """Each side at its defaults."""
    rng, ranks = np.random.default_rng(0), (8, 6, 4)
    Z = tensorly.tucker_to_tensor((rng.normal(size=ranks), [rng.normal(size=(100, rank)) for rank in ranks]))
    Z += 5 * rng.normal(size=Z.shape)
    _race_tucker(bench, "girls", np.load(data_folder("decompositions/girls.npz"))["Z"], (3, 3, 2))
    _race_tucker(bench, "hiv, 43% missing", np.load(data_folder("decompositions/hiv.npz"))["Z"], (4, 3, 4))
    _race_tucker(bench, "100³", Z, ranks)
    _race_tucker(bench, "100³, 50% missing", np.where(rng.random(Z.shape) < 0.5, np.nan, Z), ranks)
