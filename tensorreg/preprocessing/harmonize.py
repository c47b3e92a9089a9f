"""ComBat: the removal of each site's shift and scale (Johnson, Li and Rabinovic 2007)."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from tensorreg.estimator.arguments import check_option
from tensorreg.labels.messages import caller_level
from tensorreg.labels.names import as_labels, listing, locate
from tensorreg.preprocessing.step import Step
from tensorreg.study.covariates import Coding, Covariates
from tensorreg.study.matching import Data, pair_rows
from tensorreg.study.study import SINGLE

_FEWEST = 3  # samples of a site, and entries, from which a shift and a scale are learnt
_MOST_STEPS = 200
_TOLERANCE = 1e-8


@dataclass(eq=False, repr=False)
class Harmonize(Step):
    """Remove each site's shift and scale from every entry, by ComBat (Johnson, Li and Rabinovic 2007).

    The sites' effects are shrunk towards their means over the entries, by parametric empirical Bayes. What
    the kept covariates explain, as straight lines, stays in X. It never sees y. Put it in a pipeline before
    the model, and give `evaluate` the site among the covariates: each fold then learns its own effects.

    Gaps stay gaps, and an entry that does not vary stays as it is. A site with fewer than three training
    samples counts as new.

    Parameters
    ----------
    site : str or int
        The name of the covariate that holds the site, or its column in an array.
    keep : list of str or int, optional
        The covariates whose effects are kept. By default they are all the others.
    new_sites : "unchanged" or "own"
        What happens to the samples of a site that the fit has not seen; a warning says so in either case.
        They are left as they are, or their site's effects are learnt from those very samples. The latter
        makes a prediction depend on the other new samples, and needs them to be like the training samples.

    Attributes
    ----------
    sites_ : ndarray of shape (n_sites,)
        The sites, as text.
    shifts_, scales_ : ndarray of shape (n_sites, n_entries)
        Each site's shift and its standard deviation, in units of `spread_`.
    spread_ : ndarray of shape (n_entries,)
        Each entry's pooled standard deviation within sites.
    coef_ : ndarray of shape (1 + n_kept, n_entries)
        Each entry's level at the average site, and its slopes on the kept covariates.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> table = pd.DataFrame({"site": ["north", "south"] * 20})
    >>> X = np.random.default_rng(0).normal(size=(40, 3, 4)) + 5 * (np.arange(40) % 2)[:, None, None]
    >>> alike = Harmonize().fit_transform(X, covariates=table)
    >>> bool(abs(alike[::2].mean() - alike[1::2].mean()) < 0.1)
    True
    """

    site: str | int = "site"
    keep: Sequence[str | int] | None = None
    new_sites: str = "unchanged"

    def fit(self, X: Data, y: Data = None, covariates: Data = None) -> Self:
        """Learn the sites' effects. `covariates` has the site and the kept ones. `y` is not used."""
        check_option("new_sites", self.new_sites, ("unchanged", "own"))
        table = self._table(X, covariates)
        others = [name for name in table if name != self._column(table, self.site)]
        wanted = [self.keep] if isinstance(self.keep, str | int) else self.keep
        kept = others if wanted is None else [self._column(table, name) for name in wanted]
        self.kept_ = [str(name) for name in kept if name in others]
        known = Covariates.read(table[self.kept_] if self.kept_ else None, len(table), "levels")
        self.covariate_names_ = known.names
        self.covariate_levels_ = known.levels
        return self._fit_by(X, partial(self._learn_sites, self._sites(table), known.values))

    def transform(self, X: Data, covariates: Data = None) -> Data:
        """A copy of X without the sites' effects, as the same kind of array."""
        return self._transform_by(X, lambda values: self._without_sites(values, self._table(X, covariates)))

    def fit_transform(self, X: Data, y: Data = None, covariates: Data = None) -> Data:
        """`fit`, then `transform`."""
        return self.fit(X, covariates=covariates).transform(X, covariates)

    def _table(self, X: Data, covariates: Data) -> pd.DataFrame:
        if covariates is None:
            raise ValueError(
                f"Harmonize needs the site: pass covariates with a column {self.site!r}. In the runner, list "
                "it in data.covariates."
            )
        table = pd.DataFrame(pair_rows({SINGLE: X}, {"covariates": covariates}).columns["covariates"])
        return table.rename(columns=str)

    def _column(self, table: pd.DataFrame, name: str | int) -> str:
        [place] = locate([str(name)], list(table))
        if place < 0:
            raise ValueError(f"Harmonize needs the covariate {name!r}, and those given are {listing(table)}.")
        return str(table.columns[place])

    def _sites(self, table: pd.DataFrame) -> np.ndarray:
        column = table[self._column(table, self.site)]
        for position in np.flatnonzero(column.isna())[:1]:
            raise ValueError(f"The site is missing at position {position}.")
        return as_labels(column)

    def _learn_sites(self, sites: np.ndarray, known: np.ndarray, values: np.ndarray) -> None:
        _check_rows(sites, values)
        names, counts = np.unique(sites, return_counts=True)
        self.sites_ = names[counts >= _FEWEST]
        members = sites[:, None] == self.sites_
        rows = members.any(1)
        if not rows.any():
            raise ValueError(
                f"Harmonize needs a site with at least {_FEWEST} samples; is {self.site!r} the site?"
            )
        table = values.reshape(len(values), -1)[rows].astype(np.float64)
        members = members[rows]
        centre = known[rows].mean(0)
        design = np.column_stack([members, known[rows] - centre])
        coef = _regress(design, table, len(self.sites_))
        level = members.mean(0) @ coef[: len(self.sites_)]
        slopes = coef[len(self.sites_) :]
        self.coef_ = np.vstack([level - centre @ slopes, slopes])
        spread = np.sqrt(np.ma.masked_invalid((table - design @ coef) ** 2).mean(0).filled(0))
        self.spread_ = np.where(spread > 1e-6 * np.abs(level), spread, 0)
        standardised = self._standardised(table, known[rows])
        effects = [_site_effects(standardised[each]) for each in members.T]
        self.shifts_, self.scales_ = (np.stack(each) for each in zip(*effects))

    def _expected(self, known: np.ndarray) -> np.ndarray:
        return self.coef_[0] + known @ self.coef_[1:]

    def _standardised(self, table: np.ndarray, known: np.ndarray) -> np.ndarray:
        """NaN in the gaps, and in the entries that do not vary."""
        finite = np.where(np.isfinite(table), table, np.nan)
        return (finite - self._expected(known)) / np.where(self.spread_ > 0, self.spread_, np.nan)

    def _without_sites(self, values: np.ndarray, covariates: pd.DataFrame) -> np.ndarray:
        sites = self._sites(covariates)
        _check_rows(sites, values)
        kept = covariates[[self._column(covariates, name) for name in self.kept_]] if self.kept_ else None
        if kept is not None:
            kept = kept.set_axis(self.kept_, axis=1)
        coding = Coding(self.covariate_names_, self.covariate_levels_)
        known = Covariates.read(kept, len(sites), coding=coding).values
        table = values.reshape(len(values), -1)
        standardised = self._standardised(table, known)
        unchanged = []
        adapted = []
        for name in np.unique(sites):
            rows = sites == name
            [place] = locate([name], self.sites_.tolist())
            if place >= 0:
                shift, scale = self.shifts_[place], self.scales_[place]
            elif self.new_sites == "own" and rows.sum() >= _FEWEST:
                shift, scale = _site_effects(standardised[rows])
                adapted.append(name)
            else:
                shift, scale = np.full((2, table.shape[1]), np.nan)
                unchanged.append(name)
            standardised[rows] = (standardised[rows] - shift) / scale
        for names, fate in ((unchanged, "are left as they are"), (adapted, "give their own site's effects")):
            if names:
                message = (
                    f"Harmonize has learnt nothing of the site(s) {listing(names)}, so their samples {fate}."
                )
                warnings.warn(message, stacklevel=caller_level())
        changed = standardised * self.spread_ + self._expected(known)
        return np.where(np.isnan(changed), table, changed).reshape(values.shape)


def _check_rows(sites: np.ndarray, values: np.ndarray) -> None:
    if len(sites) != len(values):
        raise ValueError(f"X has {len(values)} samples, but covariates has {len(sites)} rows.")


def _regress(design: np.ndarray, table: np.ndarray, sites: int) -> np.ndarray:
    """The least-squares coefficients of each entry, from the samples that have it.

    A site that lacks an entry gets the level of the others. A covariate that the sites decide gets no slope.
    """
    is_known = np.isfinite(table)
    mean = np.ma.masked_invalid(table).mean(0).filled(0)
    centred = np.where(is_known, table - mean, 0)
    lengths = np.linalg.norm(design, axis=0).clip(1e-300)
    unit = design / lengths
    # The sites' levels are all but free, so they take whatever the covariates share with them.
    ridge = np.diag(np.where(np.arange(design.shape[1]) < sites, 1e-13, 1e-9))
    coef = np.linalg.solve(unit.T @ unit + ridge, unit.T @ centred)
    for entry in np.flatnonzero(is_known.any(0) & ~is_known.all(0)):
        seen = unit[is_known[:, entry]]
        coef[:, entry] = np.linalg.solve(seen.T @ seen + ridge, unit.T @ centred[:, entry])
    coef /= lengths[:, None]
    coef[:sites] += mean
    return coef


def _site_effects(standardised: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One site's shift and scale for each entry: the means of their posteriors, given the other entries.

    The priors are normal and inverse gamma, and are matched to the moments of the entries' own estimates. An
    entry that has fewer than two values here is neither shifted nor scaled.
    """
    shifts = np.zeros(standardised.shape[1])
    variances = np.ones(standardised.shape[1])
    counts = np.isfinite(standardised).sum(0)
    is_seen = counts >= 2
    counts = counts[is_seen]
    own_shifts = np.nanmean(standardised[:, is_seen], 0)
    own_variances = np.nanvar(standardised[:, is_seen], 0, ddof=1)
    shift, variance = own_shifts, own_variances
    if len(counts) >= _FEWEST and own_variances.std() > 0:
        shape = 2 + own_variances.mean() ** 2 / own_variances.var(ddof=1)
        rate = own_variances.mean() * (shape - 1)
        trust = counts * own_shifts.var(ddof=1)
        for _ in range(_MOST_STEPS):
            before = variance
            shift = (trust * own_shifts + variance * own_shifts.mean()) / (trust + variance).clip(1e-300)
            squares = (counts - 1) * own_variances + counts * (own_shifts - shift) ** 2
            variance = (rate + squares / 2) / (counts / 2 + shape - 1)
            if np.abs(variance - before).max() <= _TOLERANCE:
                break
    shifts[is_seen] = shift
    variances[is_seen] = np.where(variance > 0, variance, 1)
    return shifts, np.sqrt(variances)
