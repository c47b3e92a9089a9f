"""A working response with its samples, as every dense model is fitted to it."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from tensorreg.estimator.inputs import Inputs, to_samples
from tensorreg.labels.outputs import to_numpy
from tensorreg.models.blend.judge import Judge, Part, shared_counts
from tensorreg.models.ridge.copies import distinct, originals
from tensorreg.models.ridge.design import Design
from tensorreg.models.ridge.summary import Factors
from tensorreg.outcomes.fitting.working import Pilot, Working
from tensorreg.runtime.transfer import fetch


@dataclass(frozen=True)
class LinearFit:
    """A fit on the scale of the working response. A batch of fits has a further leading axis."""

    coef: Tensor  # (outputs, *shape)
    fixed: Tensor  # (outputs, 1 + covariates)
    held_out: Tensor  # (outputs, n)
    counts: Tensor  # (n,): the independent observations behind each of those; 0 where there is none
    attributes: dict[str, object] = field(default_factory=dict)  # what the estimator keeps beside it
    summaries: list[Factors] | None = None  # the low-rank summary, where the fit brings its own


@dataclass(frozen=True)
class Training:
    """Training data with each distinct sample once, at a positive weight."""

    inputs: Inputs  # its y and weights are those of `working`
    design: Design
    working: Working
    given: Inputs  # the same with all the samples
    rows: np.ndarray  # where `given` has the samples of `inputs`
    observations: Tensor  # (n,): how many independent ones each of those stands for

    @classmethod
    def of(cls, inputs: Inputs, working: Working, fit_intercept: bool, model: str) -> Self:
        weights = to_samples(working.weights, "sample_weight", inputs.samples)
        given = replace(inputs, y=working.y, weights=weights)
        rows, inputs, observations = distinct(given)
        if inputs.samples.n < 2:
            raise ValueError(f"{model} needs at least two different samples; got 1 sample.")
        if inputs.groups is not None and len(np.unique(inputs.groups)) < 2:
            raise ValueError(
                "groups must hold at least two groups, so that one can be held out; got one group."
            )
        return cls(inputs, Design.of(inputs, fit_intercept), working.take(rows), given, rows, observations)

    def encode(self, responses: np.ndarray | None = None) -> Tensor:
        """`Working.encode` on the device: of the working response, or of each row of `responses`."""
        return self.working.encode(self.design.weights, responses)

    def scores(self, responses: np.ndarray | None = None) -> Tensor:
        """What least squares fits, (B, outputs, n)."""
        return self.working.scores(self.encode(responses))

    def _held_out_weights(self, counts: Tensor) -> Tensor:
        """The weights of the samples that were held out, scaled to sum to their `counts`."""
        weights = self.design.weights * (counts > 0)
        return weights * (counts.sum() / weights.sum())

    def on_scale(
        self, coef: Tensor, held_out: Tensor, counts: Tensor, responses: np.ndarray | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """From a batch of fits to `scores`: their coefficients, fixed terms and held-out predictions as η."""
        design = self.design
        encoded = self.encode(responses)
        fixed = design.raw_fixed(coef, self.working.scores(encoded))
        weights = self._held_out_weights(counts)
        change = self.working.to_eta(held_out, encoded, weights, self.inputs.groups, design.has_intercept)
        if change is None:
            return coef, fixed, held_out
        slopes, biases = change
        coef = design.symmetrised((slopes.to(coef.dtype) @ coef.flatten(2)).view(coef.shape))
        fixed = slopes @ fixed
        fixed[..., 0] += biases
        return coef, fixed, slopes @ held_out + biases[..., None]

    def judge(self, parts: Iterable[Part]) -> Judge:
        """One that compares these parts. The first shows how far a group's samples repeat each other."""
        parts = list(parts)
        weights = self._held_out_weights(shared_counts(parts))
        targets = self.encode()
        redundancy = self.working.redundancy(parts[0].held_out[None], targets, weights, self.inputs.groups)
        return Judge(self.working, targets[0], weights / redundancy, self.design.has_intercept)

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """Where `inputs` has each given sample or its copy, and whether it has."""
        first = originals(self.given)
        places = np.searchsorted(self.rows, first).clip(max=len(self.rows) - 1)
        return places, self.rows[places] == first

    def by_given(self, held_out: Tensor, counts: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Held-out values (outputs, n) for each given sample, and whether the sample has one."""
        values, observations = fetch(held_out, counts)
        places, is_there = self._places
        return values[:, places], is_there & (observations[places] > 0)

    def held_out_score(self, fit: LinearFit) -> tuple[np.ndarray, np.ndarray]:
        """Each given sample's held-out ⟨coef, X⟩ of the first output, and whether it has one."""
        terms = fit.fixed[0]
        score = fit.held_out[0] - terms[0] - self.inputs.covariates.double() @ terms[1:]
        scores, known = self.by_given(score[None], fit.counts)
        return scores[0], known

    def pilot(self, working: Working, fit: LinearFit) -> Pilot:
        """`fit` as the pilot of a better working response. `working` has all the given samples."""
        score, known = self.held_out_score(fit)
        if not known.all():
            # Among many samples only some are held out, and the rest are hardly overfitted.
            with torch.no_grad():
                score = np.where(known, score, to_numpy(self.given.samples.score(fit.coef[:1])[0]))
        return Pilot(working, self.by_given(fit.held_out, fit.counts)[0], score)

    def held_out_errors(self, held_out: Tensor, counts: Tensor) -> tuple[np.ndarray | None, np.ndarray]:
        """The errors that prediction intervals are made from, and their weights."""
        eta, weights = fetch(held_out, self.design.weights * (counts > 0))
        return self.working.errors(eta), weights
