"""The decisions after each sweep, taken from two numbers a member: its objective and its step."""

from dataclasses import dataclass
from types import ModuleType
from typing import Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

Array = TypeVar("Array", np.ndarray, Tensor)  # NumPy is quicker on the host, and a graph needs tensors

_DAMPING_STEP, _MOST_DAMPING = 4.0, 4.0**12
# Sweeps that cut their progress by more than this, as Newton steps on a single block do, are best left alone.
_FAST = 0.02
# Once progress falls by less than `_SLOW` a sweep, blocks are zigzagging, and longer steps cut the corners.
_SLOW, _OVER_RELAXATION = 0.15, 1.35
# Progress is measured against the objective, but against no less than this share of the null model's.
_FLOOR = 1e-4


def _library(values: np.ndarray | Tensor) -> ModuleType:
    return torch if isinstance(values, Tensor) else np


@dataclass
class Control(Generic[Array]):
    """An entry for each member of a batch, in double precision."""

    members: Array
    objective: Array  # the lowest so far
    unit: Array  # the null model's loss
    damping: Array
    relaxation: Array
    progress: Array  # of the last sweep; infinite if it was rejected
    extrapolated: Array  # whether the next sweep begins at an extrapolated point
    converged: Array

    @classmethod
    def begin(cls, unit: Array) -> "Control[Array]":
        xp = _library(unit)
        return cls(
            members=xp.ones_like(unit, dtype=xp.int64).cumsum(0) - 1,
            objective=xp.full_like(unit, np.inf),
            unit=xp.where(xp.isfinite(unit), unit.clip(min=1e-300), 1),
            damping=xp.ones_like(unit),
            relaxation=xp.ones_like(unit),
            progress=xp.full_like(unit, np.inf),
            extrapolated=xp.zeros_like(unit, dtype=bool),
            converged=xp.zeros_like(unit, dtype=bool),
        )

    def take(self, rows: Array) -> "Control[Array]":
        return Control(**{name: values[rows] for name, values in vars(self).items()})

    @property
    def done(self) -> Array:
        return self.converged | (self.damping > _MOST_DAMPING)

    @np.errstate(invalid="ignore", over="ignore")
    def review(self, objective: Array, steps: Array, tol: float | Array, eps: float, blur: Array) -> Array:
        """Return who accepts a sweep. The others repeat it without extrapolation, or else more damped.

        `blur` says how many times `eps` the rounding error of η is.
        """
        xp = _library(objective)
        fall = self.objective - objective
        slack = 8 * eps * xp.abs(objective)
        accepted = (fall >= -slack) & xp.isfinite(objective)
        failed = ~(accepted | self.extrapolated)
        # Where the model can interpolate, the penalty still falls while η stands still.
        gain = xp.maximum(steps * self.damping**2, fall - slack)
        progress = gain / objective.clip(_FLOOR * self.unit, self.unit)
        stalled = failed | (accepted & (fall <= slack) & (progress >= self.progress))
        rounding = xp.where(blur > 1e3, blur, 1e3).clip(max=1e-3 / eps) * eps * self.unit
        self.converged = ((accepted | failed) & (progress <= tol**2)) | (stalled & (gain <= rounding))
        change = xp.where(failed, _DAMPING_STEP, xp.where(accepted, 0.5, 1))
        self.damping = (self.damping * change).clip(min=1)
        self.extrapolated = accepted & (progress > _FAST * self.progress)
        is_slow = accepted & (progress > _SLOW * self.progress)
        self.relaxation = xp.where(is_slow, _OVER_RELAXATION, self.relaxation)
        self.objective = xp.where(accepted, objective, self.objective)
        self.progress = xp.where(accepted, progress, np.inf)
        return accepted
