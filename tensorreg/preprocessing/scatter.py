"""The scatter in excitation–emission matrices."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from tensorreg.estimator.arguments import check_number, check_option
from tensorreg.labels.labels import (
    Labels,
    Names,
    find_mode,
    mode_positions,
)
from tensorreg.labels.messages import caller_level
from tensorreg.preprocessing.step import Step, finite_mean

_WATER_SHIFT = 3400e-7  # the Raman shift of water's O–H stretch, per nm
_NEGLIGIBLE = 1e-3  # of the mean light
_SWAPPED = 2  # times as much light below the Rayleigh line as above it


@dataclass(eq=False, repr=False)
class MaskScatter(Step):
    """Make gaps of the Rayleigh and Raman scatter in excitation–emission matrices, which is not trilinear.

    Fluorescence lies at longer wavelengths than its excitation. If the training samples and the wavelengths
    both show it the other way round, the two modes are exchanged, with a warning.

    Parameters
    ----------
    emission, excitation : mode or array of wavelengths in nm, optional
        By default the labels of the modes whose names begin with "em" and "ex". Arrays of wavelengths are
        matched to the modes by their lengths, and in this order if those are equal.
    rayleigh, raman : float
        The half-widths in nm of the bands around the excitation wavelength and around water's Raman line.
        The second order of each, at twice the wavelength, is masked as well. 0 leaves a band in.
    below : "zero", "missing" or "keep"
        What becomes of emission below the Rayleigh band, where nothing fluoresces. Zeros steady a fit.

    Attributes
    ----------
    mask_, zeroed_ : bool ndarray that broadcasts to a sample
        False in the scatter, and true where entries are set to zero.

    Examples
    --------
    >>> step = MaskScatter(emission=[280, 300, 360, 400], excitation=[300])
    >>> step.fit_transform(np.ones((1, 4, 1))).ravel()
    array([ 0., nan,  1.,  1.])
    """

    emission: Any = None
    excitation: Any = None
    rayleigh: float = 15.0
    raman: float = 10.0
    below: str = "zero"

    def _learn(self, values: np.ndarray, names: Names, labels: Labels) -> None:
        below = check_option("below", self.below, ("zero", "missing", "keep"))
        check_number("rayleigh", self.rayleigh)
        check_number("raman", self.raman)
        first, emission = self._wavelengths("emission", names, labels, None)
        excitation = self._wavelengths("excitation", names, labels, first)[1]
        scatter, under = self._regions(*self._oriented(finite_mean(abs(values), 0)[0], emission, excitation))
        self.mask_ = ~(scatter | (under & (below == "missing")))
        self.zeroed_ = under & (below == "zero")

    def _regions(self, emission: np.ndarray, excitation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bands of scatter, and what lies below the Rayleigh band."""
        lines = [(excitation, self.rayleigh), (1 / (1 / excitation - _WATER_SHIFT), self.raman)]
        bands = [
            (abs(emission - order * line) <= width) & (width > 0) for line, width in lines for order in (1, 2)
        ]
        return np.asarray(np.any(bands, 0)), emission < excitation - self.rayleigh

    def _oriented(
        self, light: np.ndarray, emission: np.ndarray, excitation: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The emission and the excitation, exchanged if the mean sample's `light` shows that they were."""
        are_arrays = np.ndim(self.emission) and np.ndim(self.excitation) and emission.size == excitation.size
        if are_arrays:  # only their order has put them on their modes
            turned = emission.reshape(excitation.shape), excitation.reshape(emission.shape)
            if _ridge(light, *turned) > _SWAPPED * _ridge(light, emission, excitation):
                _say_swapped("The Rayleigh scatter shows that the excitation is the earlier mode", True)
                emission, excitation = turned
        scatter, under = self._regions(emission, excitation)
        over = ~scatter & (emission > excitation + self.rayleigh)
        below, above = (_mean_where(light, side) for side in (under & ~scatter, over))
        by_labels = np.median(emission) < np.median(excitation)
        if below > _SWAPPED * above and np.median(emission) <= np.median(excitation):
            _say_swapped("The wavelengths and the light both put the emission below the excitation", True)
            return excitation, emission
        if below > _SWAPPED * above:
            _say_swapped("Most light lies at an emission below the excitation", False)
        elif by_labels and not above > _SWAPPED * below:
            _say_swapped("The emission wavelengths are mostly shorter than those of the excitation", False)
        return emission, excitation

    def _wavelengths(
        self, what: str, names: Names, labels: Labels, taken: int | None
    ) -> tuple[int, np.ndarray]:
        """The axis, and its wavelengths shaped to broadcast over a sample."""
        given, free = getattr(self, what), [axis for axis in range(1, len(names)) if axis != taken]
        if given is None:
            axes = [axis for axis in free if (names[axis] or "").lower().startswith(what[:2])]
        elif np.ndim(given):
            axes = [axis for axis in free if self.shape_[axis - 1] == len(given)]
        else:
            axes = [axis for axis in free if axis == find_mode(given, names, what)]
        found = mode_positions(np.asarray(given) if np.ndim(given) else labels[axes[0]]) if axes else None
        if found is None or not 100 <= found.min() <= found.max() < 1 / _WATER_SHIFT:
            raise ValueError(
                f"MaskScatter needs the {what} wavelengths in nm: as the labels of a mode named {what!r}, or "
                f"in {what}=, with one for each entry of that mode."
            )
        return axes[0], found.reshape([-1 if axis == axes[0] else 1 for axis in range(1, len(names))])

    def _change(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.mask_, np.where(self.zeroed_ & ~np.isnan(values), 0, values), np.nan)


def _mean_where(light: np.ndarray, where: np.ndarray) -> float:
    chosen = light[np.broadcast_to(where, light.shape)]
    return float(chosen.mean()) if chosen.size else 0.0


def _ridge(light: np.ndarray, emission: np.ndarray, excitation: np.ndarray) -> float:
    """The light where the Rayleigh line should be, over that well below it, where there should be none."""
    step = np.median(abs(np.diff(emission.ravel()))) if emission.size > 1 else 0
    line = _mean_where(light, abs(emission - excitation) <= step / 2)
    return line / (_mean_where(light, emission < excitation - 2 * step) + _NEGLIGIBLE * light.mean() or 1)


def _say_swapped(evidence: str, exchanged: bool) -> None:
    action = (
        "MaskScatter has exchanged the emission and excitation axes. Correct their names or order"
        if exchanged
        else "If the emission and excitation axes are swapped, MaskScatter removes the signal. Check them"
    )
    warnings.warn(f"{evidence}. {action}.", stacklevel=caller_level())
