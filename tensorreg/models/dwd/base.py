"""What a fitted DWD model does, tuned or not: keep its module, and fit again to resamples."""

import warnings
from typing import Any

import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from tensorreg.algebra.orthogonal import orthogonal_factors
from tensorreg.block.problem import Solution
from tensorreg.estimator.arguments import warn_unconverged
from tensorreg.estimator.inputs import Inputs
from tensorreg.estimator.supervised import SupervisedClassifier
from tensorreg.labels.messages import caller_level
from tensorreg.labels.outputs import to_numpy
from tensorreg.models.dwd.problem import DWDProblem
from tensorreg.models.dwd.solve import Task, build_problem, choose_starts, solve
from tensorreg.nn.dwd import DWD
from tensorreg.selection.folds import separated


class BaseDWD(SupervisedClassifier):
    _title = "Multiway sparse DWD"
    _method = "multiway sparse distance weighted discrimination (Guo et al. 2023)"

    class_weight: Any
    module_: DWD

    @property
    def _refits_together(self) -> bool:
        return True

    def _fitted_penalties(self) -> tuple[float, float]:
        """l1 and l2."""
        raise NotImplementedError

    def _refit(self, inputs: Inputs, weights: Tensor) -> Solution:
        """Fit afresh at this fit's rank and penalties, once for each row of `weights`."""
        task = Task.of(inputs, self.fit_intercept, self.class_weight)
        problem = build_problem(self, task, weights, *self._fitted_penalties())
        return solve(
            self, task, problem, choose_starts(self, task, problem, self.module_.rank), thorough=False
        )

    def _keep_solution(self, task: Task, problem: DWDProblem, solution: Solution) -> None:
        """Keep the solution of a problem whose members are the outputs, fitted to the whole data."""
        if not solution.objective.isfinite().all():
            raise ValueError(f"The data overflow {task.samples.dtype}. Rescale them, or use float64.")
        unbounded = _has_no_minimum(task, problem, solution)
        converged = bool(solution.converged.all()) and not unbounded
        if unbounded:
            message = (
                f"The classes separate perfectly {unbounded}, so the objective has no minimum and the size "
                "of the coefficients involved is arbitrary."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=caller_level())
        elif not converged:
            warn_unconverged(self, "Raise max_iter, tol or l2, or set standardize=True.")
        factors, intercept, covariate_coef, scale = task.effects.parameters(solution, problem.whole_scale)
        # Mixing components changes their penalty, so the module keeps those that minimise the objective.
        module = DWD.from_factors(factors, intercept, covariate_coef, scale)
        self._keep(module, task.inputs, [orthogonal_factors(output) for output in zip(*factors)])
        data = (task.samples, task.signs.new_tensor(task.codes), task.inputs.covariates, problem.weights[0])
        l1, l2 = float(problem.l1[0]), float(problem.l2[0])
        with torch.no_grad():
            self.objective_ = float(module.objective(*data, l1=l1, l2=l2, penalty=problem.kind))
        self.classes_, self.n_iter_, self.converged_ = task.classes, int(solution.n_iter.max()), converged


def _has_no_minimum(task: Task, problem: DWDProblem, solution: Solution) -> str:
    """Why the unpenalised part of some member's η can grow without bound; empty if it cannot."""
    used, signs = problem.weights > 0, problem.signs
    two_sided = (used & (signs > 0)).any(1)

    def separates(eta: Tensor) -> Tensor:
        return ((eta[:, 0] * signs > 0) | ~used).all(1) & two_sided

    if separates(problem.null_fixed @ problem.basis).any():
        return "by the covariates, which are not penalised"
    if (separates(solution.eta) & (problem.l1 + problem.l2 == 0)).any():
        return "and there is no penalty (use l2 > 0)"
    table = to_numpy(task.inputs.covariates)
    if table.size and (rare := separated(table, task.codes, to_numpy(problem.weights[0]))).any():
        sample = task.inputs.position(int(rare.argmax()))
        return f"in a covariate's rare level, that of sample {sample} (merge it with another)"
    return ""
