"""Scoring a GLM's candidates, and choosing among them."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tensorreg.block.problem import Solution
from tensorreg.models.glm.criteria import criteria_on_host, sample_count
from tensorreg.models.glm.problem import GLMProblem
from tensorreg.runtime.graphs import replayed
from tensorreg.runtime.transfer import on_host
from tensorreg.selection.criteria import paired_gain, pooled_scores
from tensorreg.selection.results import Row, best_index

UNLISTED = (
    "iterate",
    "losses",
    "shares",
    "eta",
    "alive",
    "empty",
)  # parts of a row that stay out of `cv_results_`
WHOLE = slice(-1, None)  # the last member holds all the samples; those before it are the folds
# Ridge has no zeros to read, and on noise it wins by chance. So it must lead by this many standard errors.
_RIDGE_LEAD = 0.5
_ROUNDING = 1e-9


@dataclass(frozen=True)
class CandidateScorer:
    criterion: str
    weights: Tensor  # (1, n): of the whole data
    held: Tensor  # (folds, n): of each fold's validation samples
    copies: Tensor  # (n,): the sample weights alone

    def gain(self, before: Row, after: Row) -> float:
        """How much better `after` is: a share of the held-out deviance, or BIC's or AIC's fall per sample."""
        old, new = before["mean_score"], after["mean_score"]
        if old == new or not np.isfinite([old, new]).all():
            return np.inf if new > old else 0.0 if new == old else -np.inf
        return (new - old) / (max(-old, -new) if self.criterion == "cv" else sample_count(self.weights))

    def choose(self, rows: list[Row], prefer_lasso: bool) -> Row:
        best = best_row(rows)
        if prefer_lasso and best["l1_ratio"] != 1:
            lasso = best_row([row for row in rows if row["l1_ratio"] == 1])
            parts = (lasso["losses"], best["losses"], best["shares"], self.copies)
            gain, standard_error = paired_gain(*(part.cpu() for part in parts))
            best = lasso if gain <= _RIDGE_LEAD * standard_error else best
        if is_empty(best) and best.get("alive"):
            # The score is that of folds that kept a component, so the fit should have one too.
            path = [row for row in rows if (row["l1_ratio"], row["rank"]) == (best["l1_ratio"], best["rank"])]
            return next((row for row in reversed(path) if not is_empty(row)), best)
        return best

    def row(self, problem: GLMProblem, solution: Solution) -> Row:
        """A row of `cv_results_`, with the fit to all samples. `mean_score` is minus the criterion."""
        whole = solution.take(WHOLE)
        held = self.held if self.criterion == "cv" else None
        if solution.eta.is_cuda:
            parts = replayed(_evidence, problem.for_graphs(), solution, self.weights, held)
        else:
            parts = _evidence(problem, solution, self.weights, held)
        flags, deviance, by_sample, y, weights, *factors = on_host(*parts)
        sweeps, converged, alive, kept = flags.tolist()
        criteria = criteria_on_host(problem, float(deviance), y, weights, factors)
        if held is not None:
            scores = {**validation_scores(*by_sample.double().numpy()), "eta": solution.eta[:-1]}
        else:
            # A model that could interpolate has a likelihood without bound, which says nothing of its worth.
            n, size = sample_count(weights), whole.iterate.flatten().shape[1]
            limit = n / 2 if size >= n and problem.alpha > 0 else n - 1
            saturated = problem.family.has_dispersion and criteria.parameters > limit
            scores = {"mean_score": -np.inf if saturated else -getattr(criteria, self.criterion)}
        return {
            "rank": whole.iterate.rank,
            "alpha": problem.alpha,
            **scores,
            "bic": criteria.bic,
            "aic": criteria.aic,
            "n_parameters": criteria.parameters,
            "n_iter": sweeps,
            "converged": bool(converged),
            "alive": bool(alive),  # in any fold
            "empty": not kept,
            "iterate": dict(vars(whole.iterate)),
        }


def without_undetermined(held: Tensor, problem: GLMProblem) -> Tensor:
    """`held` without the few samples of a level that their fold lacks, whose errors swamp the rest."""
    if problem.determined is None:
        return held
    known = (problem.determined[: len(held)] @ problem.basis - problem.basis).abs().amax(1) < 1e-3
    return torch.where(
        (held * known).sum(1, keepdim=True) > held.sum(1, keepdim=True) / 2, held * known, held
    )


def _evidence(problem: GLMProblem, solution: Solution, weights: Tensor, held: Tensor | None) -> list[Tensor]:
    """All that a candidate's row needs from the device."""
    whole, first = solution.take(WHOLE), solution.iterate.factors[0]
    flags = torch.stack([whole.n_iter[0], solution.converged.all(), first.any(), first[-1].any()])
    by_sample = weights[:0]
    if held is not None:
        deviances = problem.deviances(solution.eta[:-1], held).nan_to_num(torch.inf, torch.inf)
        by_sample = torch.stack([held, deviances])
    deviance = problem.deviances(whole.eta, weights).sum()
    return [flags, deviance, by_sample, problem.y, weights, *whole.iterate.factors]


def validation_scores(weights: np.ndarray, deviances: np.ndarray) -> Row:
    """Minus the mean held-out deviance, its spread over the folds, and each sample's part and share in it."""
    scores = pooled_scores(deviances.sum(1) / weights.sum(1), weights.sum(1))
    return {
        **{name: float(score) for name, score in scores.items()},
        "losses": torch.from_numpy(deviances.sum(0) / weights.sum()),
        "shares": torch.from_numpy(weights.sum(0) / weights.sum()),
    }


def is_empty(row: Row) -> bool:
    return row["empty"] if "empty" in row else not row["iterate"]["factors"][0].any()


def best_row(rows: list[Row]) -> Row:
    """The best candidate; among equals, that of the fewest parameters, lowest rank and strongest penalty."""
    keys = np.array([(row["mean_score"], row["n_parameters"], row["rank"], -row["alpha"]) for row in rows])
    # Candidates that reach the same fit differ by rounding, which must not decide.
    top = np.fmax.reduce(keys[:, 0])
    keys[keys[:, 0] >= top - _ROUNDING * abs(top), 0] = top
    return rows[best_index(*keys.T)]
