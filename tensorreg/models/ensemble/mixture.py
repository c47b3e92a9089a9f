"""How a fitted ensemble adds up its parts."""

from dataclasses import dataclass, field, replace

import numpy as np

from tensorreg.models.blend.judge import Part
from tensorreg.models.ridge.outcomes.training import Training
from tensorreg.outcomes.base import Outcome
from tensorreg.outcomes.fitting.readout import Readout

BASE = ""  # the key of the model without X, which stands in for an array that a subject lacks


def part_key(array: str, view: str) -> str:
    return f"{array}/{view}" if array else view


@dataclass(frozen=True)
class Mixture:
    """The blend is levels + Σ multipliers[key]·(that part's η), over the arrays that a subject has.

    Each of those `arrays` also takes its weight from the model without X, and adds levels of its own. Where
    the parts fit a working response on another scale than the outcome's,
    η = gain·blend + [1, covariates]·fixed.
    """

    multipliers: dict[str, float]
    levels: np.ndarray  # (outputs,)
    arrays: dict[str, tuple[float, np.ndarray]] = field(default_factory=dict)
    gain: float = 1.0
    fixed: np.ndarray | None = None


@dataclass(frozen=True)
class Fitted:
    """A blend on the scale of the working response, with the data that it was judged on."""

    mixture: Mixture
    held_out: Part
    training: Training
    outcome: Outcome
    covariates: np.ndarray

    def calibrated(self) -> tuple[Mixture, Readout | None]:
        """The mixture on the scale of the outcome, and its readout. That is None if the scale is kept."""
        if self.outcome.is_its_own_scale:
            return self.mixture, None
        eta, known = self.training.by_given(self.held_out.held_out, self.held_out.counts)
        # The covariates get coefficients of their own, so the score is what they leave of the blend.
        covariates = self.covariates
        centre = covariates.mean(0)
        spread = np.where(np.ptp(covariates, axis=0) > 0, covariates.std(0), np.inf)
        design = np.column_stack([np.ones(len(covariates)), (covariates - centre) / spread])
        coef = np.linalg.lstsq(design[known], eta[0, known], rcond=1e-9)[0]
        calibration = self.outcome.calibrate(eta[0] - design @ coef, known, covariates)
        if calibration is None:
            return self.mixture, None
        slopes = coef[1:] / spread
        removed = np.r_[coef[0] - centre @ slopes, slopes]
        fixed = np.r_[calibration.level, calibration.slopes] - calibration.gain * removed
        return replace(self.mixture, gain=calibration.gain, fixed=fixed), calibration.readout
