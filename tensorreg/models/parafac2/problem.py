"""Run k ≈ P_k·H·diag(a_k)·Cᵀ, where P_k has orthonormal columns (Kiers, ten Berge and Bro 1999).

The runs' rows lie one below the other in a single matrix ≈ G·Cᵀ, where G holds every run's P_k·H·diag(a_k).
That matrix is the `Entries` of a CP model with two modes, so its gaps are handled as PARAFAC's are. The stack
holds A, H, C and G.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from tensorreg.algebra import solve_batched
from tensorreg.models.parafac.solver.contractions import apply_gram, normal_equations, sample_errors
from tensorreg.models.parafac.solver.entries import Entries
from tensorreg.models.parafac.solver.problem import Problem
from tensorreg.models.parafac.solver.rows import update_rows
from tensorreg.models.parafac.solver.starts import draw_starts
from tensorreg.objectives.parafac import FactorPenalty, Signs, column_gram

SCORES, BASIS, LOADINGS, PROFILES = range(4)  # the modes of a stack: A, H, C and G


class UnitColumns(FactorPenalty):
    """No penalty. H and C have unit columns, so the scores carry each component's size."""

    def balance(self, stack: Tensor) -> Tensor:
        scores, basis, loadings, profiles = stack.split(self.shape)
        across = basis.norm(dim=0)
        along = loadings.norm(dim=0)
        is_alive = scores.any(0) & (across > 0) & (along > 0)
        parts = [scores * across * along, basis / across, loadings / along, profiles * along]
        return torch.where(is_alive, torch.cat(parts), 0)


class Runs(Problem):
    """The rows that have any entry, `lengths` for each run, at one rank. If `frozen`, H and C stay."""

    def __init__(self, matrix: Entries, lengths: tuple[int, ...], rank: int, frozen: bool = False) -> None:
        self.matrix = matrix
        self.lengths = lengths
        self.rank = rank
        self.frozen = frozen
        self.shape = (len(lengths), rank, matrix.shape[1], matrix.shape[0])
        self.device = matrix.device
        self.dtype = matrix.dtype
        self.count = matrix.count
        self.size = matrix.size
        self.total = matrix.total
        self.complete = matrix.complete

    @cached_property
    def owners(self) -> Tensor:
        """The run of each row."""
        return torch.as_tensor(np.repeat(np.arange(len(self.lengths)), self.lengths), device=self.device)

    @cached_property
    def _slots(self) -> Tensor | None:
        """Where each row lies once the runs are padded to one length. None if they have one."""
        longest = max(self.lengths)
        if min(self.lengths) == longest:
            return None
        filled = np.arange(longest) < np.array(self.lengths)[:, None]
        return torch.as_tensor(np.flatnonzero(filled), device=self.device)

    def by_run(self, rows: Tensor) -> Tensor:
        """(rows, S, R) as (runs, S, longest, R), padded with zeros."""
        if self._slots is not None:
            padded = rows.new_zeros(len(self.lengths) * max(self.lengths), *rows.shape[1:])
            rows = padded.index_copy_(0, self._slots, rows)
        return rows.unflatten(0, (len(self.lengths), -1)).transpose(1, 2)

    def by_row(self, runs: Tensor) -> Tensor:
        rows = runs.transpose(1, 2).flatten(0, 1)
        return rows if self._slots is None else rows[self._slots]

    def run_sums(self, rows: Tensor) -> Tensor:
        return self.by_run(rows[:, None, None]).sum((1, 2, 3))

    def contents(self) -> dict[str, object]:
        return {"Z": self.matrix.values, "mask": self.matrix.mask, "lengths": self.lengths}

    def no_penalty(self, nonnegative: Signs) -> FactorPenalty:
        return UnitColumns(self.shape, self.tensor(np.ones(sum(self.shape))), nonnegative=nonnegative)

    def parts(self, factors: Sequence[Tensor]) -> list[list[Tensor]]:
        return [list(factors[:PROFILES])]

    def patterns(self, factors: Sequence[Tensor]) -> list[list[Tensor]]:
        return [[factors[LOADINGS]]]  # H is known only up to a rotation, and the profiles differ by run

    def draw_starts(self, rank: int, count: int, nvecs: bool, nonnegative: Signs, seed: int) -> Tensor:
        """Equal scores and orthogonal profiles, so that only the loadings are drawn."""
        is_signed = bool(np.broadcast_to(nonnegative, 4)[LOADINGS])
        loadings = draw_starts(self.matrix, rank, count, nvecs, is_signed, seed)[self.matrix.shape[0] :]
        scores = loadings.new_full(
            (len(self.lengths), count, rank), (self.total / rank / len(self.lengths)) ** 0.5
        )
        basis = torch.eye(self.rank, rank, dtype=loadings.dtype, device=self.device)[:, None].expand(
            -1, count, -1
        )
        profiles = loadings.new_zeros(self.matrix.shape[0], count, rank)
        return torch.cat([scores, basis, loadings / loadings.norm(dim=0), profiles])

    def project(
        self, pulls: Tensor, metric: Tensor, stack: Tensor, l1: Tensor, nonnegative: bool
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Lower tr(G·metric·Gᵀ) − 2⟨G, pulls⟩ in every P_k, H and A. Returns A, H, G and the progress."""
        old_scores, old_basis = stack.split(self.shape)[:LOADINGS]
        lassos = l1.split(self.shape)
        pulls = self.by_run(pulls)
        left, _, right = solve_batched(
            torch.linalg.svd, pulls * old_scores[:, :, None] @ old_basis.permute(1, 2, 0), full_matrices=False
        )
        frames = left @ right
        reduced = frames.mT @ pulls  # (runs, S, rows of H, R)
        basis = old_basis
        progress = pulls.new_zeros(pulls.shape[1])
        if not self.frozen:
            rhs = (reduced * old_scores[:, :, None]).sum(0).transpose(0, 1)
            basis, progress = descend(
                column_gram([old_scores]) * metric, rhs, old_basis, lassos[BASIS], False
            )
        columns = basis.transpose(0, 1)
        rhs = (reduced * columns).sum(2)
        scores, gain = descend(column_gram([basis]) * metric, rhs, old_scores, lassos[SCORES], nonnegative)
        return scores, basis, self.by_row(frames @ columns * scores[:, :, None]), progress + gain

    def sweep(self, stack: Tensor, penalty: FactorPenalty, l1: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        _, _, loadings, old = stack.split(self.shape)
        factors = [old, loadings]
        equations = normal_equations(self.matrix, factors)
        gram, pulls = next(equations)
        metric = column_gram([loadings])
        if not self.complete:  # the gaps are filled from the model, which gives a bound on the error
            pulls = pulls + apply_gram(metric, old) - apply_gram(gram, old)
        scores, basis, profiles, progress = self.project(
            pulls, metric, stack, l1, penalty.is_nonnegative(SCORES)
        )
        factors[0] = profiles
        gram, rhs = next(equations)
        if self.frozen or not self.complete:  # nothing else would show that the P_k still move
            progress = progress + ((profiles - old) * apply_gram(metric, profiles - old)).sum((0, 2))
        if not self.frozen:
            loadings, gain = descend(
                gram, rhs, loadings, l1.split(self.shape)[LOADINGS], penalty.is_nonnegative(LOADINGS)
            )
            progress = progress + gain
        error = self.total + (loadings * (apply_gram(gram, loadings) - 2 * rhs)).sum((0, 2))
        moved = torch.cat([scores, basis, loadings, profiles])
        return moved if self.frozen else penalty.balance(moved), error, progress

    def sample_errors(self, factors: Sequence[Tensor]) -> Tensor:
        return self.run_sums(sample_errors(self.matrix, [factors[PROFILES], factors[LOADINGS]]))

    def sample_counts(self) -> Tensor:
        return self.run_sums(self.matrix.sample_counts())

    def parameters(self) -> int:
        """How many numbers a fit is free to choose. The runs share the cross-product of their profiles."""
        runs, rank, columns, rows = self.shape
        return rank * (rows + runs + columns - 2) - (runs - 1) * rank * (rank + 1) // 2


def descend(gram: Tensor, rhs: Tensor, old: Tensor, l1: Tensor, nonnegative: bool) -> tuple[Tensor, Tensor]:
    """A factor's least squares from `old`, and each start's squared step in their curvature."""
    new = update_rows(gram, rhs - apply_gram(gram, old), old, l1, torch.zeros_like(old), nonnegative)
    step = new - old
    return new, (step * apply_gram(gram, step)).sum((0, 2))
