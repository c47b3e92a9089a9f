"""The samples' inner products under any candidate prior, from one pass over X for each choice of bases."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from math import prod

import numpy as np
import torch
from torch import Tensor

from tensorreg.models.ridge.bands.bases import Basis, times
from tensorreg.runtime.memory import batches, budget, spare_memory
from tensorreg.runtime.progress import stage
from tensorreg.runtime.transfer import send, send_like
from tensorreg.samples import ResidentSamples, Samples
from tensorreg.samples.mapped import MappedSamples, mapped, settled, whole

_ENTRIES_PER_CELL = 24  # with fewer, a product of the entries is quicker than a sum of the cells
_FEW_FOR_A_GPU = (
    2**22
)  # entries of X. It takes longer to launch a product for each cell than to use them all.
_STRIP = 128  # rows of a Gram matrix in one product; only those up to the diagonal are computed

Change = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Prior:
    """A whole prior, as the map B = scale·(θ ×₁ R₁ … ×_D R_D) from independent θ.

    R_d is the mode's basis, with each band times the root of its variance. None stands for the identity.
    """

    scale: Tensor
    bases: Sequence[Basis]
    variances: Sequence[np.ndarray | None]

    def _modes(self) -> Iterator[tuple[int, Basis, Tensor]]:
        for axis, (basis, variances) in enumerate(zip(self.bases, self.variances), -len(self.bases)):
            if variances is not None:
                yield axis, basis, send_like(np.repeat(variances, np.diff(basis.edges)) ** 0.5, self.scale)

    def coef(self, theta: Tensor) -> Tensor:
        for axis, basis, root in self._modes():
            theta = basis.out_of(theta * root.view(-1, *[1] * (-1 - axis)), axis)
        return theta * self.scale

    def features(self, X: Tensor) -> Tensor:
        """The transpose of `coef`, so that ⟨coef(θ), X⟩ = ⟨θ, features(X)⟩."""
        X = X * self.scale
        for axis, basis, root in self._modes():
            X = basis.into(X, axis) * root.view(-1, *[1] * (-1 - axis))
        return X

    @property
    def width(self) -> int:
        """The number of features that are not in a trailing band without variance."""
        return prod(self._widths())

    def _widths(self) -> list[int]:
        ends = [-1 if own is None else np.flatnonzero(own)[-1] + 1 for own in self.variances]
        return [int(basis.edges[end]) for basis, end in zip(self.bases, ends)]

    def flat_features(self, mean: Tensor) -> Change:
        """From a block to those `features` of it less `mean`, flat. A result is valid until the next call."""
        widths, shift, rooms = self._widths(), -mean * self.scale, [mean.new_empty(0)] * 2
        modes = [
            (
                axis,
                basis,
                root[: widths[axis]] if basis.matrix is None else (basis.matrix * root)[:, : widths[axis]],
            )
            for axis, basis, root in self._modes()
        ]

        def features(X: Tensor) -> Tensor:
            if len(rooms[0]) < X.numel():
                rooms[:] = X.new_empty(2, X.numel())
            X = torch.addcmul(shift, X, self.scale, out=rooms[0][: X.numel()].view(X.shape))
            for axis, basis, factor in modes:
                rooms.reverse()
                if basis.matrix is None:
                    X = basis.into(X, axis).narrow(axis, 0, len(factor)) * factor.view(-1, *[1] * (-1 - axis))
                else:
                    X = times(X, factor, axis, rooms[0])
            return X.flatten(1)

        return features

    @property
    def is_plain(self) -> bool:
        """Whether it is the identity along every mode."""
        return all(variances is None for variances in self.variances)

    @property
    def frame(self) -> tuple[int, ...]:
        """Equal for the priors that have one scale and the same bases, and so share their `Cells`."""
        return id(self.scale), *map(id, self.bases)

    def complete(self) -> "Prior":
        """The same prior, with θ in the bases along every mode."""
        own = [np.ones(len(b.edges) - 1) if v is None else v for b, v in zip(self.bases, self.variances)]
        return Prior(self.scale, self.bases, own)

    def by_band(self) -> np.ndarray:
        """The variance in each cell."""
        return np.ravel(reduce(np.multiply.outer, self.complete().variances))  # type: ignore[arg-type]


class Cells:
    """X in the bases of a prior. It serves every prior that has those bases and that scale."""

    def __init__(self, samples: Samples, mean: Tensor, prior: Prior, as_features: bool) -> None:
        counts = [len(basis.edges) - 1 for basis in prior.bases]
        widths = [np.diff(basis.edges) for basis in prior.bases]
        cells = torch.zeros((), dtype=torch.int32, device=samples.device)  # becomes each entry's
        for count, width in zip(counts, widths):
            bands = send(np.repeat(np.arange(count), width), samples.device, torch.int32)
            cells = torch.add(bands, cells[..., None], alpha=count)
        turned = Prior(prior.scale, prior.bases, [None] * len(counts)).complete().flat_features(mean)
        self._features = self._grams = None
        is_small = samples.sample_size <= _ENTRIES_PER_CELL * prod(counts)
        is_small |= not mean.is_cpu and samples.n * samples.sample_size <= _FEW_FOR_A_GPU
        if as_features or (is_small and is_held(samples)):
            self._features = turned(whole(samples))
            self._cells = cells.flatten()
            return
        order = cells.flatten().argsort(stable=True).int()
        ends = reduce(np.multiply.outer, widths).cumsum()
        self._grams = grams(samples, lambda block: _picked(turned(block), order), ends)

    def features(self, priors: Sequence[Prior]) -> Tensor:
        """(priors, n, p)."""
        assert self._features is not None
        roots = send_like(np.sqrt([prior.by_band() for prior in priors]), self._features)
        return self._features * roots.index_select(1, self._cells)[:, None]

    def kernels(self, priors: Sequence[Prior]) -> Tensor:
        """(priors, n, n)."""
        if self._grams is None:
            return gram(self.features(priors))
        variances = send_like([prior.by_band() for prior in priors], self._grams)
        return _mirrored(torch.tensordot(variances, self._grams, 1))


def _picked(flat: Tensor, order: Tensor) -> Tensor:
    return flat[0].index_select(0, order)[None] if len(flat) == 1 else flat.index_select(1, order)


def is_held(samples: Samples) -> bool:
    """Whether the budget has room for all the samples and their transformed copies."""
    return samples.dense_bytes <= budget(samples.device) // 4


def gram(features: Tensor) -> Tensor:
    """Of features (..., n, p), in float64."""
    if not features.is_cpu:
        return _mirrored(features @ features.mT)
    tables = features.reshape(-1, *features.shape[-2:])
    lowers = features.new_zeros(len(tables), tables.shape[1], tables.shape[1])
    for lower, table in zip(lowers, tables):
        _add_lower(lower, table)
    return _mirrored(lowers).view(*features.shape[:-1], -1)


def kernel_of(samples: Samples, mean: Tensor, prior: Prior) -> Tensor:
    """The kernel of one prior alone, (n, n). Without a rotation it needs no copy of X."""
    if is_held(samples):
        return gram(prior.flat_features(mean)(whole(samples)))
    if not prior.is_plain or isinstance(samples, MappedSamples):
        return _mirrored(grams(samples, prior.flat_features(mean), np.array([prior.width]))[0])
    total = mean.new_zeros(samples.n, samples.n)
    for run, slab in samples.slabs(budget(samples.device) // 8):
        _add_lower(total, slab.sub_(mean[run]).mul_(prior.scale[run]).flatten(1))
    return _mirrored(total)


def grams(samples: Samples, change: Change, ends: np.ndarray) -> Tensor:
    """The lower triangles of the Gram matrices of runs of the entries of `change`, which flattens a block.

    X is read once. What `change` makes of it is kept in memory if that can be spared, else in a temporary
    file.
    """
    with stage("Rotating X"):
        changed = settled(mapped(samples, change, shape=(int(ends[-1]),)), costly=True)
    totals = _zeros((len(ends), samples.n, samples.n), samples)
    runs = list(pairwise([0, *ends.tolist()]))
    at_once = [(slice(0, ends[-1]), changed.tensor)] if isinstance(changed, ResidentSamples) else None
    with stage("Inner products"):
        for run, slab in at_once or changed.slabs(budget() // 8):
            for total, (start, stop) in zip(totals, runs):
                if start < run.stop and stop > run.start:
                    _add_lower(total, slab[:, max(0, start - run.start) : stop - run.start])
    return totals


def _zeros(shape: tuple[int, ...], like: Samples) -> Tensor:
    if like.device.type != "cpu" or np.prod(shape) * like.dtype.itemsize <= spare_memory() // 4:
        return torch.zeros(shape, dtype=like.dtype, device=like.device)
    with tempfile.TemporaryFile(prefix="tensorreg-") as file:
        for _ in range(shape[0]):  # written, not mapped, so that a full disk is an error and not a signal
            file.write(bytes(int(np.prod(shape[1:])) * like.dtype.itemsize))
        file.flush()
        return torch.from_numpy(np.memmap(file, f"f{like.dtype.itemsize}", "r+", shape=shape))


def _add_lower(total: Tensor, features: Tensor) -> None:
    for rows in batches(len(features), 1, _STRIP if features.is_cpu else len(features)):
        total[rows, : rows.stop].addmm_(features[rows], features[: rows.stop].T)


def _mirrored(lower: Tensor) -> Tensor:
    return (lower.tril() + lower.tril(-1).mT).double()
