"""What an evaluation measured, before anything is said about it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from tensorreg.evaluation.claims.testing import Claims
from tensorreg.evaluation.scores import Contender, Interval, Lead, paired_lead
from tensorreg.inference.any_estimator import Estimator
from tensorreg.inference.outer.folds import Plan
from tensorreg.inference.permutation import PermutationResult
from tensorreg.outcomes.base import Columns
from tensorreg.study.study import Study


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    model: Estimator
    study: Study
    plan: Plan | None  # None if nothing was held out
    predictions: pd.DataFrame
    ours: Contender
    baseline: Contender
    missing: dict[str, Any]
    warnings: list[str]
    chance: Contender | None = None
    covariates_alone: Contender | None = None
    checks: list[Contender] = field(default_factory=list)  # every rival that uses the covariates
    variants: list[Contender] = field(default_factory=list)  # reduced forms of the model itself
    held_out: tuple[Columns, np.ndarray] | None = None  # in the plan's order
    folds: pd.DataFrame | None = None
    permutation_test: PermutationResult | None = None
    prefit: bool = False
    twins_joined: bool = False
    near_twins: int = 0
    target_name: str | None = None
    claims: Claims | None = None  # None if nothing was held out, and in the third release's pickles
    instability: float = 1.0  # the share of the predictions' variance that is the luck of a training set

    @property
    def scores(self) -> dict[str, float]:
        return self.ours.scores

    @property
    def standard_errors(self) -> dict[str, float]:
        return self.ours.standard_errors

    @property
    def intervals(self) -> dict[str, Interval]:
        return self.ours.intervals

    @property
    def contenders(self) -> list[Contender]:
        """The columns of the table of scores."""
        return [self.ours, self.baseline, *filter(None, [self.covariates_alone])]

    @property
    def versus_variants(self) -> list[tuple[Contender, Lead]]:
        """Each reduced form of the model, such as an ensemble's linear part, and the model's lead over it."""
        overlap = self.plan.overlap if self.plan else 0
        leads = [paired_lead(self.ours, each, self.study.outcome.headline, overlap) for each in self.variants]
        return [(variant, lead) for variant, lead in zip(self.variants, leads) if lead]
