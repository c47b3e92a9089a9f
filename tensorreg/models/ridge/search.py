"""Choosing each mode's prior and the penalty, for a batch of responses that share the decompositions.

A coordinate search goes once over the scaling and the modes. With few samples the best of many candidates is
partly luck, so the result is an average of those that the data cannot tell apart.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tensorreg import constants
from tensorreg.labels.outputs import to_numpy
from tensorreg.models.ridge.averaging import Terms, add_rows, summed_coef
from tensorreg.models.ridge.bands.kernels import Prior
from tensorreg.models.ridge.design import Design
from tensorreg.models.ridge.priors import ModePrior
from tensorreg.models.ridge.spectrum import TINY, LeaveOut, Spectrum, mean_eigenvalue, penalty_grid
from tensorreg.runtime import checkpoint
from tensorreg.runtime.progress import track
from tensorreg.runtime.transfer import fetch, send, send_like

Choice = tuple[int, ...]  # an index into the scalings, then into each mode's priors


@dataclass(frozen=True)
class Space:
    """What the search may choose from."""

    scalings: Sequence[int]  # 0 for raw entries, 1 for standardised ones
    modes: Sequence[Sequence[ModePrior]]
    alpha: float | None
    relevance: bool

    @property
    def is_one_prior(self) -> bool:
        return len(self.scalings) == 1 and not self.relevance and all(len(own) == 1 for own in self.modes)

    def priors(self, choice: Choice) -> list[ModePrior]:
        return [options[index] for options, index in zip(self.modes, choice[1:])]

    def prior(self, design: Design, choice: Choice) -> Prior:
        return design.prior(self.scalings[choice[0]], self.priors(choice))

    def alpha_unit(self, design: Design, choice: Choice) -> float:
        return design.alpha_units[self.scalings[choice[0]]]

    def stages(self, design: Design) -> list[tuple[list[int], list[int | None]]]:
        """The places of a choice that move together, and each option's `after`. Long modes go first."""
        tied = list(design.symmetric_modes or ())
        if len({tuple(prior.words for prior in self.modes[mode]) for mode in tied}) > 1:
            tied = []
        moving = [
            tied if mode in tied else [mode] for mode in design.long_modes_first if mode not in tied[1:]
        ]
        stages = [([1 + mode for mode in modes], [p.after for p in self.modes[modes[0]]]) for modes in moving]
        return [([0], [None] * len(self.scalings)), *stages]


@dataclass(frozen=True)
class PriorTrial:
    """A candidate, for the responses whose search came by it."""

    choice: Choice
    scores: Tensor  # (B,), on the host; -inf for the other responses
    alphas: Tensor  # (B,), on the host, in the user's terms
    solved: Tensor  # the responses for which it may get a share; the next two have a row for each
    solutions: Tensor
    errors: Tensor  # weighted held-out residuals
    size: float  # its mean eigenvalue, in the user's terms

    def record_of(self, rows: slice) -> "PriorTrial":
        """The scores and penalties of these responses. The solutions are of no use after the averaging."""
        nothing = torch.empty(0, device="cpu")
        return PriorTrial(
            self.choice, self.scores[rows], self.alphas[rows], nothing, nothing, nothing, self.size
        )


class Scored(NamedTuple):
    """A candidate at its best penalty, for the responses at `rows`."""

    rows: np.ndarray
    scores: np.ndarray
    alphas: np.ndarray
    solutions: Tensor
    errors: Tensor
    size: float


@dataclass(frozen=True)
class RidgeFit:
    coef: Tensor  # (B, outputs, *shape)
    held_out: Tensor  # (B, outputs, n): each sample's prediction by a fit that did not see it
    counts: Tensor  # (n,): the independent observations behind each of those; 0 where there is none
    trials: list[PriorTrial]
    shares: np.ndarray  # (trials, B)
    converged: bool = True

    @property
    def winner(self) -> int:
        """The best trial of the first response."""
        return int(np.argmax([float(trial.scores[0]) for trial in self.trials]))

    def split(self) -> list["RidgeFit"]:
        """Each response's own fit, with the trials that its search came by."""
        if len(self.coef) == 1:
            return [self]
        is_visited = np.isfinite([to_numpy(trial.scores) for trial in self.trials])
        is_visited[0] = True
        fits = []
        for row, visits in enumerate(is_visited.T):
            rows = slice(row, row + 1)
            trials = [trial.record_of(rows) for trial in compress(self.trials, visits)]
            shares = self.shares[visits, rows]
            fits.append(
                replace(
                    self, coef=self.coef[rows], held_out=self.held_out[rows], trials=trials, shares=shares
                )
            )
        return fits

    def with_winner_alone(self, alpha: float) -> "RidgeFit":
        """The record of a fit to one response that goes on with its best prior only, at this penalty."""
        trials = list(self.trials)
        trials[self.winner] = replace(trials[self.winner], alphas=torch.from_numpy(np.array([alpha])))
        return replace(self, trials=trials, shares=np.eye(len(trials))[:, [self.winner]])


class Search:
    def __init__(self, leave_out: LeaveOut, space: Space, targets: Tensor) -> None:
        """`targets` are (B, outputs, n). Several outputs are the indicators of classes."""
        design = leave_out.design
        self.design, self.leave_out, self.space, self.targets = design, leave_out, space, targets
        level = targets @ design.weights / design.weights.sum() * design.has_intercept
        self.plain = (targets - level[..., None]) * design.root_weights
        self.responses = design.project(self.plain)
        self.count, self.outputs = float(leave_out.observations.sum()), max(1, targets.shape[1] - 1)
        self.best = np.full(len(targets), -np.inf)
        self.latest = self.best  # the scores of the last trial

    def run(self, verbose: bool | int = False) -> RidgeFit:
        with checkpoint.loop("priors by bands") as loop:  # an earlier release's "priors" were others
            done: list[dict[str, Any]] = loop.resume({"trials": []})["trials"]
            trials, scored = [], dict[Choice, Scored]()
            for number, (choice, rows, stage, everyone) in enumerate(
                track(self._visits(), "Priors", verbose)
            ):
                if number == len(done):
                    if choice not in scored:  # a GPU is better off with those too that may not be needed
                        scored = self._score(*(([choice], rows) if self.plain.is_cpu else (stage, everyone)))
                    done.append(self._keep(choice, rows, scored.pop(choice)))
                    loop.mark({"trials": done})
                trials.append(PriorTrial(choice, **done[number]))
                self.latest = to_numpy(trials[-1].scores)
                self.best = np.maximum(self.best, self.latest)
        self.design.forget_cells()
        return self._average(trials, self._shares(trials))

    def _visits(self) -> Iterator[tuple[Choice, np.ndarray, list[Choice], np.ndarray]]:
        """Each candidate with the responses that need it; then the rest of its stage, with all of theirs.

        Its scores must be in `latest` before the next.
        """
        choices = np.zeros((len(self.best), 1 + len(self.space.modes)), dtype=np.int64)
        stages = self.space.stages(self.design)
        for stage, (places, afters) in enumerate(stages):
            starts, kinds = np.unique(choices, axis=0, return_inverse=True)
            before = self.best
            for kind, start in enumerate(starts):
                helps: dict[int | None, np.ndarray] = {None: kinds == kind}
                listed = _options(start, places, len(afters))
                if (
                    stage == 0 and len(listed) == 1
                ):  # nothing is chosen, so the next stage's options are known
                    listed += _options(start, stages[1][0], len(stages[1][1]))[1:]
                for option in range(1 if stage else 0, len(afters)):  # later stages begin at their first
                    helps[option] = helps[afters[option]]
                    if helps[option].any():
                        best, (rows, everyone) = self.best, map(np.flatnonzero, (helps[option], helps[None]))
                        yield listed[option], rows, listed[option:], everyone
                        helps[option] = self.latest > before - constants.NO_WORSE
                        choices[self.latest > best] = listed[option]

    @torch.inference_mode()  # which trims the overhead of its many small operations
    def _score(self, choices: list[Choice], rows: np.ndarray) -> dict[Choice, Scored]:
        chosen = send(rows, self.plain.device)
        responses = self.responses[chosen]
        plain = self.plain[chosen]
        priors = [self.space.prior(self.design, choice) for choice in choices]
        scored: dict[Choice, Scored] = {}
        for spectrum in Spectrum.in_batches(self.design, priors, responses.shape[:2].numel()):
            batch = choices[len(scored) : len(scored) + len(spectrum.known)]
            units = np.array([self.space.alpha_unit(self.design, choice) for choice in batch])
            sizes = np.array([mean_eigenvalue(values) for values in spectrum.known])
            if self.space.alpha is None:
                penalties = _padded([penalty_grid(values) for values in spectrum.known])
            else:
                penalties = np.maximum(1e-12 * sizes, self.space.alpha / units)[:, None]
            scores, alphas, solutions, errors = self._at_best_penalty(spectrum, responses, plain, penalties)
            results = zip(scores, alphas * units[:, None], solutions, errors, (sizes * units).tolist())
            scored |= {choice: Scored(rows, *result) for choice, result in zip(batch, results)}
        return scored

    def _at_best_penalty(
        self, spectrum: Spectrum, responses: Tensor, plain: Tensor, penalties: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Tensor, Tensor]:
        """For each prior and response: the score, the penalty, the solution and the held-out residuals."""
        grid = send_like(penalties, plain)
        errors = self.leave_out.errors(spectrum, responses, plain, grid)
        accuracy = self._accuracy(errors)
        evidence = self.outputs * spectrum.evidence(responses, grid, self.count)
        is_unsafe = spectrum.is_unsafe(grid, evidence)
        places = _median_place(spectrum, grid, accuracy.masked_fill(is_unsafe, -torch.inf))
        alphas = grid.gather(1, places)
        solutions = spectrum.solve(responses, alphas)
        best_errors = errors.take_along_dim(places[..., None, None, None], -2)[..., 0, :]
        by_penalty = torch.lerp(accuracy, evidence, constants.EVIDENCE).masked_fill(is_unsafe, -torch.inf)
        scores, found = fetch(by_penalty.amax(-1), alphas)
        return scores, found, solutions, best_errors

    def _keep(self, choice: Choice, rows: np.ndarray, scored: Scored) -> dict[str, Any]:
        """The fields of a `PriorTrial`."""
        places, (scores, alphas) = np.searchsorted(scored.rows, rows), np.full((2, len(self.best)), -np.inf)
        scores[rows], alphas[rows] = scored.scores[places], scored.alphas[places]
        near = (scores[rows] > self.best[rows] - constants.REACH) | (not any(choice[1:]))
        is_whole_or_none = near.sum() in (0, len(scored.rows))  # then a slice serves, and costs no launch
        among = slice(near.sum()) if is_whole_or_none else send(places[near], self.plain.device)
        return {
            "scores": torch.from_numpy(scores),
            "alphas": torch.from_numpy(alphas),
            "solved": torch.from_numpy(rows[near]),
            "solutions": scored.solutions[among],
            "errors": scored.errors[among],
            "size": scored.size,
        }

    def _accuracy(self, errors: Tensor) -> Tensor:
        """The Gaussian log likelihood of held-out residuals, (priors, B, penalties)."""
        squares = torch.linalg.vector_norm(errors, dim=-1).square().sum(-2)
        return -self.count * self.outputs / 2 * (squares + TINY).log()

    def _shares(self, trials: list[PriorTrial]) -> np.ndarray:
        scores = np.stack([to_numpy(trial.scores) for trial in trials])
        shares = _tempered(scores)
        plain = np.array([all(p.is_identity for p in self.space.priors(each.choice)) for each in trials])
        if plain.any():
            # Structure that barely lowers the error may be luck, and the plain ridge is a good hedge.
            error_ratio = np.exp(2 * (scores[plain].max(0) - self.best) / (self.count * self.outputs))
            hedge = constants.PLAIN_SHARE * error_ratio**3
            shares *= 1 - hedge
            shares[plain] += hedge * _tempered(scores[plain])
        return shares

    def _average(self, trials: list[PriorTrial], shares: np.ndarray) -> RidgeFit:
        design = self.design
        used = [trial for trial, share in zip(trials, shares) if share.any()]
        solved = [to_numpy(trial.solved) for trial in used]
        places = np.repeat(np.arange(len(used)), list(map(len, solved)))
        responses = np.concatenate(solved)
        term_shares = shares[shares.any(1)][places, responses]
        kept = np.flatnonzero(term_shares)
        index = send(kept, self.plain.device)
        gains = send_like(term_shares[kept, None, None], self.plain)
        solutions = gains * torch.cat([trial.solutions for trial in used])[index]
        term_errors = gains * torch.cat([trial.errors for trial in used])[index]
        errors = add_rows(torch.zeros_like(self.targets), responses[kept], term_errors)
        priors = [self.space.prior(design, trial.choice) for trial in used]
        coef = summed_coef(design, priors, Terms(solutions, places[kept], responses[kept]), len(errors))
        counts = self.leave_out.observations
        return RidgeFit(design.symmetrised(coef), self.predictions(errors), counts, trials, shares)

    def predictions(self, errors: Tensor) -> Tensor:
        """The held-out predictions that have these weighted residuals."""
        return self.targets - errors / self.design.root_weights + self.leave_out.level_shift(self.plain)


def _options(start: np.ndarray, places: list[int], count: int) -> list[Choice]:
    """The choice `start`, with each of so many options at `places`."""
    options = np.tile(start, (count, 1))
    options[:, places] = np.arange(count)[:, None]
    return list(map(tuple, options.tolist()))


def _padded(grids: list[np.ndarray]) -> np.ndarray:
    """The grids as rows of one length. The shorter ones repeat their last penalty."""
    places = np.arange(max(map(len, grids)))
    return np.stack([grid.take(places, mode="clip") for grid in grids])


def _tempered(scores: np.ndarray) -> np.ndarray:
    weights = (
        np.exp((scores - scores.max(0)) / constants.TEMPERATURE)
        - np.exp(-constants.REACH / constants.TEMPERATURE)
    ).clip(0)
    return weights / weights.sum(0)


def _median_place(spectrum: Spectrum, grid: Tensor, likelihood: Tensor) -> Tensor:
    """The posterior median of the penalty, (priors, B), under a flat prior on the fit's degrees of freedom.

    The maximum is erratic, as the likelihood is level towards both ends of the grid.
    """
    left = spectrum.shrinkage(grid)
    density = (likelihood + (left * (1 - left)).sum(-1).log()[:, None]).nan_to_num()
    density[..., 1:].masked_fill_(grid.diff()[:, None] == 0, -torch.inf)  # the padding
    return (density.softmax(-1).cumsum(-1) < 0.5).sum(-1)
