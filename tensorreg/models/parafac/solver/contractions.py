"""Passes over the tensor: the normal equations of each mode, residuals and projections.

The tensor is viewed as a matrix, its leading modes against the trailing ones. One GEMM with the factors of
either side serves every mode of the other, so a sweep makes two passes whatever the order.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, reduce
from math import prod

import torch
from torch import Tensor

from tensorreg.algebra import mode_products, outer_rows
from tensorreg.models.parafac.solver.entries import Entries
from tensorreg.models.parafac.solver.problem import Observed, Problem
from tensorreg.objectives.parafac import residual


@cache
def _split(shape: tuple[int, ...]) -> int:
    """How many modes lead: the squarest view, and of two the taller, as slabs divide its rows."""
    return min(range(len(shape) - 1, 0, -1), key=lambda split: max(prod(shape[:split]), prod(shape[split:])))


def contract_others(part: Tensor, vectors: Sequence[Tensor], mode: int) -> Tensor:
    """Contract `part` (C, Π sizes) with every one of `vectors` but `mode`."""
    count = len(part)
    if mode + 1 < len(vectors):
        trail = outer_rows(vectors[mode + 1 :])
        part = torch.bmm(trail[:, None], part.view(count, -1, trail.shape[1]).mT)
    if mode:
        lead = outer_rows(vectors[:mode])
        part = torch.bmm(lead[:, None], part.view(count, lead.shape[1], -1))
    return part.view(count, -1)


def contract_modes(entries: Entries, vectors: list[Tensor], *, of_mask: bool = False) -> Iterator[Tensor]:
    """For each mode in turn, the tensor (or its mask) contracted with the other modes' `vectors`, (C, I_n).

    The caller may replace `vectors[mode]` once that mode is yielded; later modes then use the new one.
    """
    shape, count, split = entries.shape, len(vectors[0]), _split(entries.shape)
    runs, width = entries.runs(width=count * prod(shape[1:split])), prod(shape[split:])
    read = entries.reader(runs, of_mask)

    def matrix(run: slice) -> Tensor:
        return read(run).view(-1, width)

    def leading(run: slice) -> list[Tensor]:
        return [vectors[0][:, run], *vectors[1:split]]

    trail = outer_rows(vectors[split:])
    # The leading modes share these products if they are small; paging in large ones costs more than a GEMM.
    small = len(runs) <= 2 or 4 * count <= width
    kept = [trail @ matrix(run).T for run in runs] if small and split > 1 else []
    for mode in range(split):
        parts = kept or (trail @ matrix(run).T for run in runs)
        pieces = (contract_others(part, leading(run), mode) for run, part in zip(runs, parts))
        yield reduce(torch.add, pieces) if mode else torch.cat(list(pieces), 1)
    kept.clear()
    part = reduce(torch.add, (outer_rows(leading(run)) @ matrix(run) for run in runs))
    for mode in range(len(shape) - split):
        yield contract_others(part, vectors[split:], mode)


@cache
def _pairs(rank: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """The two members of each unordered pair of components, and the pair of each entry of a Gram matrix."""
    first, second = torch.triu_indices(rank, rank, device=device)
    place = first.new_empty(rank, rank)
    place[first, second] = place[second, first] = torch.arange(len(first), device=device)
    return first, second, place.view(-1)


def normal_equations(entries: Entries, factors: list[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
    """For each mode, the Gram matrices and right-hand sides (I_n, S, R) of its rows' least squares.

    `factors[n]` is (I_n, S, R), and may be replaced as in `contract_modes`. A complete tensor has one Gram
    matrix per start, (S, R, R). With gaps each row has its own, (I_n, S, R, R): the mask contracted with the
    products of pairs of columns.
    """
    (_, starts, rank), wide = factors[0].shape, factors[0].dtype
    first, second, place = _pairs(rank, entries.device)

    def columns(factor: Tensor) -> Tensor:
        return factor.flatten(1).T.to(entries.dtype).contiguous()

    def products(factor: Tensor, vector: Tensor) -> Tensor:
        if entries.complete:
            return torch.bmm(factor.permute(1, 2, 0), factor.transpose(0, 1))
        vector = vector.view(starts, rank, -1)
        return (vector.index_select(1, first) * vector.index_select(1, second)).flatten(0, 1)

    vectors = [columns(factor) for factor in factors]
    pairs = [products(*both) for both in zip(factors, vectors)]
    masked = contract_modes(entries, pairs, of_mask=True)
    for mode, rhs in enumerate(contract_modes(entries, vectors)):
        if entries.complete:
            gram = reduce(torch.mul, pairs[:mode] + pairs[mode + 1 :])
        else:
            packed = next(masked).T.reshape(-1, len(first)).to(wide)
            gram = packed.gather(1, place.expand(len(packed), -1)).view(-1, starts, rank, rank)
        yield gram, rhs.T.to(wide).reshape(-1, starts, rank)
        if mode + 1 < len(factors):
            vectors[mode] = columns(factors[mode])
            pairs[mode] = products(factors[mode], vectors[mode])


def apply_gram(gram: Tensor, rows: Tensor) -> Tensor:
    """Each of `rows` (I, S, R) times its Gram matrix from `normal_equations`."""
    if gram.ndim == 3:
        return torch.bmm(rows.transpose(0, 1), gram).transpose(0, 1)
    return torch.bmm(rows.reshape(-1, 1, rows.shape[2]), gram.flatten(0, 1)).view(rows.shape)


def model_slabs(entries: Entries, factors: Sequence[Tensor]) -> Callable[[slice], Tensor]:
    """A function from a run of mode 0 to that slab of the CP tensor with these (I_n, R) factors."""
    split, vectors = _split(entries.shape), [factor.T.to(entries.dtype) for factor in factors]
    trail = outer_rows(vectors[split:])

    def slab(run: slice) -> Tensor:
        lead = outer_rows([vectors[0][:, run], *vectors[1:split]])
        return (lead.T @ trail).view(-1, *entries.shape[1:])

    return slab


def residual_slabs(entries: Entries, factors: Sequence[Tensor]) -> Iterator[tuple[slice, Tensor]]:
    """The model less the data, with zeros in the gaps."""
    model = model_slabs(entries, factors)
    return ((run, residual(model(run), values, observed)) for run, values, observed in entries.slabs())


def sample_errors(entries: Observed, factors: Sequence[Tensor]) -> Tensor:
    """Each sample's residual sum of squares."""
    if isinstance(entries, Problem):
        return entries.sample_errors(factors)
    slabs = residual_slabs(entries, factors)
    return torch.cat([slab.flatten(1).square().sum(1, dtype=torch.float64) for _, slab in slabs])


def squared_error(entries: Observed, factors: Sequence[Tensor]) -> float:
    """The residual sum of squares over the observed entries."""
    if isinstance(entries, Problem):
        return float(entries.sample_errors(factors).sum())
    flats = (slab.view(-1) for _, slab in residual_slabs(entries, factors))
    return float(reduce(torch.add, ((flat @ flat).double() for flat in flats)))


def project(slabs: Iterator[tuple[slice, Tensor]], bases: Sequence[Tensor]) -> Tensor:
    """The core (k_1, …, k_N) left by contracting every mode of a tensor with its basis, (I_n, k_n)."""
    shares = (
        mode_products(slab, [basis.T.to(slab.dtype) for basis in (bases[0][run], *bases[1:])])
        for run, slab in slabs
    )
    return reduce(torch.add, shares).contiguous()
