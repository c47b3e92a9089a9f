"""From a DWD estimator's arguments and data to a block problem, its starts and its solution."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from torch import Tensor

from tensorreg.block.descent import Stopping, descend_from_best
from tensorreg.block.given import init_starts
from tensorreg.block.problem import Iterate, Solution
from tensorreg.block.setup import FixedEffects, tied_modes
from tensorreg.block.start_options import drawn_starts, improved, init_kind, start_count
from tensorreg.estimator.arguments import check_option
from tensorreg.estimator.inputs import Inputs, encode_labels
from tensorreg.models.dwd.problem import DWDProblem
from tensorreg.models.dwd.screening import descend_screened, rescue
from tensorreg.objectives.dwd import PENALTIES
from tensorreg.outcomes.classes import apply_class_weight
from tensorreg.samples import ResidentSamples, Samples
from tensorreg.selection.scaling import standardizes

# Section 5.2 of the paper: five random starts, of which the best after ten sweeps goes on.
_RANDOM_STARTS, _RANDOM_TRIAL = 5, 10
_TRIAL = 4


@dataclass(frozen=True)
class Task:
    """Checked training data, with the labels as two-class problems."""

    inputs: Inputs
    effects: FixedEffects
    classes: np.ndarray
    codes: np.ndarray  # each sample's class
    signs: Tensor  # (outputs, n): ±1 for the second of two classes, or for each class against the rest
    class_weight: Any

    @classmethod
    def of(cls, inputs: Inputs, fit_intercept: bool, class_weight: Any = None) -> Self:
        classes, codes = encode_labels(inputs)
        signs = inputs.weights.new_tensor(np.where(codes == np.arange(len(classes))[:, None], 1, -1))
        effects = FixedEffects.of(inputs, fit_intercept)
        return cls(inputs, effects, classes, codes, signs[1:] if len(classes) == 2 else signs, class_weight)

    @property
    def samples(self) -> Samples:
        return self.inputs.samples

    @property
    def outputs(self) -> int:
        return len(self.signs)

    def weigh(self, weights: Tensor) -> Tensor:
        """Rows of sample weights, times the class weights."""
        return apply_class_weight(weights, self.class_weight, self.classes, self.codes)


def build_problem(estimator: Any, task: Task, weights: Tensor, l1: float, l2: float) -> DWDProblem:
    """A member for each row of `weights` and each output, a row's next to each other."""
    kind = check_option("penalty", estimator.penalty, PENALTIES)
    fields = task.effects.problem_fields(task.samples, task.weigh(weights), standardizes(estimator))
    for name in ("weights", "null_fixed", "fold"):
        fields[name] = fields[name].repeat_interleave(task.outputs, 0)
    signs = task.signs.repeat(len(weights), 1)
    l1s, l2s = (signs.new_full((len(signs),), value) for value in (l1, l2))
    tied = tied_modes(estimator, task.inputs)
    return DWDProblem(**fields, signs=signs, l1=l1s, l2=l2s, kind=kind, tied=tied).with_null_model()


def choose_starts(estimator: Any, task: Task, problem: DWDProblem, rank: int) -> Iterate:
    """The starts that `init` and `n_init` ask for, a member's next to each other."""
    if init_kind(estimator) == "given":
        start_count(estimator)  # unused, but a bad one is refused
        return init_starts(estimator.init, task.samples, problem, rank, task.outputs)
    penalised = bool(problem.l1.any())
    return drawn_starts(
        estimator, task.samples, problem, rank, penalised=penalised, random_count=_RANDOM_STARTS, uniform=True
    )


def trial_sweeps(estimator: Any) -> tuple[int]:
    return (_RANDOM_TRIAL if init_kind(estimator) == "random" else _TRIAL,)


def solve(estimator: Any, task: Task, problem: DWDProblem, starts: Iterate, *, thorough: bool) -> Solution:
    """`fit_dwd` under the estimator's settings. A `thorough` fit then looks for a lower minimum."""
    stopping = Stopping(estimator.tol, estimator.max_iter, estimator.verbose)
    solution = fit_dwd(task.samples, problem, starts, stopping, trial_sweeps(estimator))
    if thorough:
        return problem.centre_intercept(improved(estimator, task.samples, problem, solution, stopping))
    return solution


def fit_dwd(
    samples: Samples, problem: DWDProblem, starts: Iterate, stopping: Stopping, trials: Sequence[int] = (4,)
) -> Solution:
    """The best solution from each member's `starts`, which are pruned after `trials` sweeps."""
    is_vector = len(samples.sample_shape) == 1
    if is_vector and isinstance(samples, ResidentSamples) and len(starts) == len(problem):
        return problem.centre_intercept(descend_screened(samples, problem, starts, stopping))
    solution = descend_from_best(samples, problem, starts, stopping, trials)
    return problem.centre_intercept(solution if is_vector else rescue(samples, problem, solution, stopping))
