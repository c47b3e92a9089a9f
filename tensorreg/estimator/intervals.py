"""Prediction intervals from the errors on held-out training samples: the jackknife of conformal inference."""

import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from tensorreg.estimator.arguments import check_number
from tensorreg.labels.messages import caller_level
from tensorreg.labels.outputs import to_numpy
from tensorreg.samples import Samples
from tensorreg.samples.mapped import presence
from tensorreg.study.study import Study

_FEW_GROUPS = 20
_MOSTLY = 0.5  # the share of its entries from which a sample's gaps are not ordinary ones


class IntervalMixin:
    """Gives a regressor `predict_interval`. Its `fit` must call `_keep_errors`."""

    __metadata_request__predict_interval: ClassVar = {"covariates": True}

    predict: Callable[..., Any]
    _read_new_study: Callable[..., Study]
    # Models of earlier releases lack these.
    interval_widths_: np.ndarray | None = None  # (m, *outcomes): the sizes of the held-out errors, rising
    interval_levels_: np.ndarray | None = None  # the same shape: the confidence that each of them gives

    def _keep_errors(
        self, errors: Tensor | np.ndarray | None, weights: Tensor | np.ndarray, groups: np.ndarray | None
    ) -> None:
        """Keep held-out `errors` (n, *outcomes). NaN, or a weight of 0, marks one that is not known.

        An outcome that is no quantity has None.
        """
        if errors is None:
            self.__dict__.pop("interval_widths_", None)
            self.__dict__.pop("interval_levels_", None)
            return
        used = to_numpy(weights) > 0
        sizes = np.abs(to_numpy(errors)[used])
        shares = to_numpy(weights)[used].astype(np.float64)
        units = np.arange(len(sizes)) if groups is None else np.unique(groups[used], return_inverse=True)[1]
        widths, levels = calibrate_widths(sizes.reshape(len(sizes), -1), shares, units)
        self.interval_widths_ = widths.reshape(sizes.shape)
        self.interval_levels_ = levels.reshape(sizes.shape)

    def predict_interval(
        self, X: ArrayLike, covariates: ArrayLike | None = None, confidence: float = 0.9
    ) -> tuple[Any, Any]:
        """Bounds between which the outcome of each new sample lies with this confidence.

        The interval is the prediction plus or minus a quantile of the errors on held-out training samples.
        If the fit had `groups`, it holds for a sample of a new group. The confidence is an average over new
        samples like the training samples: all intervals of an outcome are equally wide. A warning says when
        the groups are too few for that confidence, or when a sample lacks an array or most of its entries.

        Parameters
        ----------
        X : array of shape (m, p₁, …, p_D)
            The new samples.
        covariates : array of shape (m, q), optional
            Their covariates, if the fit had any.
        confidence : float, default=0.9
            The share of new outcomes that the intervals should hold, between 0 and 1.

        Returns
        -------
        lower, upper : arrays of the shape that `predict` gives

        Examples
        --------
        >>> import numpy as np
        >>> from tensorreg import TensorRidge
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((400, 3, 2))
        >>> y = X[:, 0, 0] + rng.standard_normal(400)
        >>> lower, upper = TensorRidge().fit(X[:200], y[:200]).predict_interval(X[200:])
        >>> bool(0.8 < np.mean((lower <= y[200:]) & (y[200:] <= upper)) < 0.97)
        True
        """
        check_is_fitted(self)
        if check_number("confidence", confidence, 0, 1, strict=True) == 1:
            raise ValueError("confidence must be below 1, such as 0.9.")
        widths, levels = self.interval_widths_, self.interval_levels_
        if widths is None or levels is None:
            raise ValueError(
                "This model holds no held-out errors. Intervals are for a y of numbers. If it was fitted to "
                "those, an earlier release did that: refit it."
            )
        most = levels[-1]
        if most.min() < confidence - 1e-9:
            warnings.warn(
                f"The fit had too few independent samples or groups for a confidence of {confidence:g}. The "
                f"interval spans the largest held-out error, which gives only {most.min():.3g}.",
                stacklevel=caller_level(),
            )
        self._warn_of_lacks(self._read_new_study(X, covariates=covariates))
        place = (levels < np.minimum(confidence, most) - 1e-9).sum(0, keepdims=True)
        width, centre = np.take_along_axis(widths, place, 0), self.predict(X, covariates)
        if isinstance(centre, Tensor):
            return centre - centre.new_tensor(width), centre + centre.new_tensor(width)
        return centre - width.astype(centre.dtype), centre + width.astype(centre.dtype)

    def _warn_of_lacks(self, study: Study) -> None:
        """A sample that lacks much has a larger error than the training samples had on average."""
        arrays = getattr(self, "arrays_", None)
        usual = 0.0 if arrays else getattr(self, "filled_share_", 0.0)
        lacks = np.full(study.n, any(name not in study.arrays for name in arrays or ()))
        for array in study.arrays.values():
            shares = _observed_shares(array.on())
            lacks |= shares == 0 if arrays else shares < _MOSTLY * (1 - usual) * self._used_share()
        if lacks.any():
            what = "one of the arrays" if arrays else "most of their entries"
            warnings.warn(
                f"{lacks.sum():,} of the {study.n:,} samples lack {what}. The intervals are as wide as the "
                "training samples needed on average, so for these they are probably too narrow.",
                stacklevel=caller_level(),
            )

    def _used_share(self) -> float:
        excluded = getattr(self, "excluded_", None)
        return 1.0 if excluded is None else 1 - float(excluded.mean())


def _observed_shares(samples: Samples) -> np.ndarray:
    """The share of each sample's entries that have a value."""
    if samples.first_nonfinite() is None:
        return np.ones(samples.n)
    ones = torch.ones(1, *samples.sample_shape, dtype=samples.dtype, device=samples.device)
    counts = presence(samples).score(ones)
    return to_numpy(counts[0]) / samples.sample_size


def calibrate_widths(sizes: np.ndarray, weights: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each column of `sizes` (n, q) in rising order, and the chance that a new error is within each.

    Every unit counts by its mean weight, however many samples it has. The k-th of n independent errors gives
    k / (n + 1). Errors that agree within units count as fewer, and at least as one for each unit.
    Few units cannot show how far they agree, so there each counts as one.
    """
    order, counts = sizes.argsort(0), np.bincount(units)
    shares = (weights / counts[units])[:, None] * ~np.isnan(sizes)
    shares /= shares.sum(0)
    ordered = np.take_along_axis(shares, order, 0)
    below = ordered.cumsum(0)
    ranks = np.empty_like(below)
    np.put_along_axis(ranks, order, below - ordered / 2 - 0.5, 0)
    by_unit = np.zeros((2, len(counts), sizes.shape[1]))
    np.add.at(by_unit[0], units, shares)
    np.add.at(by_unit[1], units, shares * ranks)
    independent, fewest = 1 / np.square(shares).sum(0), 1 / np.square(by_unit[0]).sum(0)
    redundancy = np.square(by_unit[1]).sum(0) / np.square(shares * ranks).sum(0).clip(1e-300)
    count = fewest if len(counts) < _FEW_GROUPS else np.maximum(independent / redundancy.clip(1), fewest)
    return np.fmax.accumulate(np.take_along_axis(sizes, order, 0)), below * (count / (count + 1))
