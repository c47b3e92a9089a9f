"""Whole sweeps of block descent for a batch of linear, logistic or multinomial models under an elastic net.

In a block, each output in turn takes a Newton step, so that a class sees what those before it did. The loss's
quadratic model is minimised by coordinate descent, with the intercept projected out, and the step is halved
until the true loss falls by a fair share of what the model promised. After a sweep the components' scales are
rebalanced, and the next begins a little further along the way just gone (Nesterov's momentum). A sweep that
then ends higher than the last is undone, and the momentum builds up anew.

Cyclic descent crawls on columns that are all alike, as a spectrum's are. So each pass has another order: it
strides through the coordinates by a prime, modulo their number.
"""

from typing import NamedTuple

from torch import Tensor

from tensorreg.kernels.dispatch import launch

# Numba bakes these constants in, and its cache misses a change here: touch `cpu/glm.py` after one.
# Columns of the report. A gain is a sum of curvature·step², and a run the sweeps since one was undone.
GAIN, OBJECTIVE, RUN, SWEEPS, CONVERGED = range(5)
ROUNDING = 32  # in units of the machine's epsilon
SLACK = 1e-6  # a rise of the objective that may be rounding
LEAST_SHARE = 1e-12  # a smaller probability is taken for this, which errs towards shorter steps
PRIMES = (1000003, 2000003, 3000017, 4000037, 5000011, 6000011, 7000003, 8000009)
FLOOR = 0.1  # added to a classifier's objective, which vanishes where the classes separate
MAX_PASSES, PASS_TOL = 50, 0.01  # passes end when one gains this share of what the first did


class Data(NamedTuple):
    """η = γ·basis + ⟨B·scale, X − its weighted mean⟩, or of X itself without an intercept.

    `basis`, `y`, `offset` and `settings` are either common to the problems, or all have a leading axis of B.
    """

    edges: Tensor  # (D + 1,): 0 and the running sum of the modes' sizes
    basis: Tensor  # (q, n): rows of about unit size; the first is ones if there is an intercept
    y: Tensor  # (K, n)
    offset: Tensor  # (K, n)
    weights: Tensor  # (B, n): rows sum to 1
    # (4,) in float64: l1, l2, tol and max_iter. As a tensor, they can change between the replays of a graph.
    # A problem is done when a sweep's gain is below tol² times its objective.
    settings: Tensor

    def take(self, problems: Tensor) -> "Data":
        if self.y.ndim == 2:
            return self._replace(weights=self.weights[problems])
        return Data(self.edges, *(part[problems] for part in self[1:]))


class SweepState(NamedTuple):
    """What the kernel updates. A point is γ and then each mode's factor, (R, p_d), flattened."""

    points: Tensor  # (B, 2, K, q + R·Σp_d): the point, and the last sweep's result
    eta: Tensor  # (B, K, n)
    shift: Tensor  # (B, K): ⟨B·scale, the mean of X⟩
    report: Tensor  # (B, 5)


class SweepOptions(NamedTuple):
    rank: int
    logistic: bool
    intercept: bool
    nonnegative: bool


def padded(n: int) -> int:
    """Loops over this many samples fill whole vector registers."""
    return -(-n // 32) * 32


def run_sweeps(
    entries: Tensor, scale: Tensor | None, data: Data, state: SweepState, options: SweepOptions, sweeps: range
) -> None:
    """Take these `sweeps` on X itself: `entries` is (Π p_d, padded(n)), and `scale` (B, *sample_shape)."""
    scales = entries.new_ones(1, len(entries)) if scale is None else scale.flatten(1).contiguous()
    blocks = (number * (len(data.edges) - 1) for number in (sweeps.start, sweeps.stop))
    launch("glm", "descend", entries, scales, *data, *state, *blocks, False, *options, writes=state)


def run_block(design: Tensor, data: Data, state: SweepState, options: SweepOptions, block: int) -> None:
    """Take one block, counted over all sweeps, on its reduced design (B·K·R, p_d, n)."""
    rows = design.contiguous().flatten(0, 1)
    launch("glm", "descend", rows, rows, *data, *state, block, block + 1, True, *options, writes=state)
