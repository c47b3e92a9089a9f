"""Forward and backward steps of SURF's Algorithm 1 for a batch of B paths, many steps a call.

Everything is in units of the step size, so a step changes W by 1 in ℓ1 norm. W is the outer product of
factors that are never normalised, which turns eq. 14 into adding a multiple of one slice of X to the other
modes' designs. The factors of all modes lie end to end along an axis of length S = Σ p_d, and a *position*
on that axis names a mode and an index.
"""

from collections.abc import Iterable, Sequence
from itertools import islice
from math import prod
from typing import Any, NamedTuple

from torch import Tensor

from tensorreg.kernels.dispatch import launch


class Slices(NamedTuple):
    """Where the entries of X are found."""

    entries: Tensor  # (rows, n): one entry of every sample in each row
    starts: Tensor  # (S,): the first row of each position's slice, or -1 if it is not held
    strides: Tensor  # (D + 1, D): [m, d] steps along mode d in a slice of mode m; [D, d] in a whole sample
    edges: Tensor  # (D + 1,): the position at which each mode begins


class Fits(NamedTuple):
    """What each path fits. It sees (X − centre)·scale, less the projection of that on `basis`."""

    centre: Tensor  # (B, entries of a sample)
    scale: Tensor  # (B, entries of a sample)
    basis: Tensor  # (B, q, n), orthonormal under `weights`
    weights: Tensor  # (B, n), summing to 1
    held: Tensor  # (B, n): the weights of the validation error
    l2: Tensor  # (B,)
    xi: Tensor  # (B,)


class State(NamedTuple):
    """Where each path stands."""

    factors: Tensor  # (B, S)
    designs: Tensor  # (B, S, n): X contracted with the other modes' factors
    residual: Tensor  # (B, n)
    level: Tensor  # (B,): λ
    taken: Tensor  # (B,): steps so far


class Stops(NamedTuple):
    """Each path as it stood when its λ was about to fall below each of L values."""

    grid: Tensor  # (B, L): those values, falling
    passed: Tensor  # (B,): how many have been recorded
    factors: Tensor  # (B, L, S)
    errors: Tensor  # (B, L)


class Log(NamedTuple):
    """The steps of one call."""

    length: Tensor  # (B,)
    wanted: Tensor  # (B,): the position whose slice the next step needs and is not held, else -1
    positions: Tensor  # (B, T)
    numbers: Tensor  # (B, T, 3): the factor's new value there, λ and ‖W‖₁


def empty_log(state: State, most: int) -> Log:
    batch, taken = len(state.level), state.taken
    return Log(
        taken.new_zeros(batch),
        taken.new_full((batch,), -1),
        taken.new_zeros(batch, most),
        state.level.new_zeros(batch, most, 3),
    )


def take_steps(
    shape: Sequence[int], slices: Slices, fits: Fits, state: State, stops: Stops, max_steps: int, most: int
) -> Log:
    """Advance `state` and fill `stops` for samples of this `shape`, by at most `most` steps on each path.

    A path halts early once it has passed its grid, or when it wants a slice. One that has taken `max_steps`
    in all stands still, and passes the rest of its grid as it is. Modes of size 1 need no slice.
    """
    log = empty_log(state, most)
    terms = prod(sorted(shape)[2:])  # the most rows of a slice that add up to one row of a design
    tensors = (*slices, *fits, *state, *stops, *log)
    launch("stagewise", "take_steps", max_steps, terms, *tensors, writes=(*state, *stops[1:], *log))
    return log


def regroup(values: Iterable[Any]) -> list[Any]:
    """The five groups that `take_steps` laid end to end for its launch."""
    remaining = iter(values)
    return [group(*islice(remaining, len(group._fields))) for group in (Slices, Fits, State, Stops, Log)]
