"""Learning an `Imputer` from training samples, and choosing between it and the plain mean."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import torch
from scipy.linalg import toeplitz
from sklearn.linear_model import RidgeCV
from torch import Tensor

from tensorreg import constants
from tensorreg.estimator.imputer import Imputer, from_mirror, turn
from tensorreg.labels.outputs import to_numpy
from tensorreg.runtime.transfer import fetch, send
from tensorreg.samples import Samples
from tensorreg.samples.mapped import mapped, presence, whole

# Covariances and the choice come from a draw of the samples. Its size does not follow the memory budget, so
# that streamed and resident X give one model.
_DRAWN_ENTRIES, _DRAWN_IF_COMPLETE, _FEWEST, _MOST = 2**22, 2**18, 8, 1000
_LONGEST_MODE = 1000  # a longer one has no covariance of its own; only the patterns link its entries
_LEAST_LEFT = 1e-3  # the share of the variance that patterns must leave, which keeps float32 stable
_VALIDATED = 40  # samples at most


def fit_imputer(samples: Samples, weights: Tensor, response: np.ndarray, complete: bool) -> Imputer:
    """`response`, (n, outputs), only decides between the structured fill and the mean.

    `complete` samples show no pattern of gaps to validate on, and get the structured fill at its default.
    """
    used = np.flatnonzero(to_numpy(weights) > 0)
    count = np.clip(
        (_DRAWN_IF_COMPLETE if complete else _DRAWN_ENTRIES) // samples.sample_size, _FEWEST, _MOST
    )
    rows = (
        used if len(used) <= count else np.sort(np.random.default_rng(0).choice(used, count, replace=False))
    )
    drawn = whole(samples if len(rows) == samples.n else samples.select(rows))
    mirror = _find_mirror(drawn)
    finite = complete and len(used) == samples.n  # a sample of weight 0 may still have gaps
    mean, spread = samples.moments(weights[None]) if finite else _moments(samples, weights[None], mirror)
    plain = Imputer(to_numpy(mean[0]), to_numpy(spread[0]), mirror)
    if len(rows) < _FEWEST or not plain.spread.any():
        return plain
    shares = weights[send(rows, weights.device)]
    if complete:  # this fill may never be used, so it costs only a product for each mode, where X lies
        scores = torch.where(spread > 0, (drawn - mean) / spread, 0)
        bases, variances = _mode_spectra(scores, None, shares)
        return replace(plain, bases=bases, variances=variances, noise=constants.FILL_NOISE)
    drawn = from_mirror(drawn.cpu(), mirror)
    shares = shares.cpu()
    patterned = _validate(plain, drawn, shares)
    if patterned is None:
        return plain
    structured = _separable(plain, drawn, shares)
    structured = _with_patterns(structured, drawn, shares) if patterned else structured
    # A truer fill can still predict worse, as when who misses a visit says something of the target.
    errors = [_prediction_error(each, drawn, response[rows]) for each in (plain, structured)]
    return plain if errors[0] < (1 - constants.FILL_LEAD) * errors[1] else structured


def _find_mirror(drawn: Tensor) -> tuple[int, int] | None:
    modes = [(a, b) for a, b in combinations(range(1, drawn.ndim), 2) if drawn.shape[a] == drawn.shape[b] > 1]
    largest = drawn.nan_to_num(0, 0, 0).abs_().max() if modes else 0
    for first, second in modes:
        ours = drawn.movedim((first, second), (-2, -1))
        if (ours[0] - ours[0].mT).nan_to_num(0, 0, 0).abs().max() > 1e-5 * largest:
            continue
        pairs = (ours.isfinite() & ours.mT.isfinite()).triu(1)
        above, below = ours[pairs], ours.mT[pairs]
        span = float(above.max() - above.min()) if len(above) >= _FEWEST else 0.0
        if span > 0 and (above - below).abs().max() <= 1e-6 * span:
            return first - 1, second - 1
    return None


def _moments(samples: Samples, weights: Tensor, mirror: tuple[int, int] | None) -> tuple[Tensor, Tensor]:
    """`Samples.moments` over the samples in which an entry is there."""
    samples, weights = mapped(samples, lambda block: from_mirror(block, mirror)), weights / weights.sum()
    present = presence(samples).weighted_sum(weights)
    present = torch.where(present > 0, present, 1)
    mean = mapped(samples, lambda block: block.nan_to_num(0, 0, 0)).weighted_sum(weights) / present
    spread = mapped(samples, lambda block: torch.where(block.isfinite(), block, mean)).moments(weights)[1]
    return mean, spread / present.sqrt()


def _fill(imputer: Imputer, block: Tensor) -> Tensor:
    """The filled samples, standardised."""
    mean, spread = block.new_tensor(imputer.mean), block.new_tensor(imputer.spread)
    fill = imputer.filler(block.dtype, block.device)
    runs = block.split(max(1, _DRAWN_IF_COMPLETE // mean.numel()))
    return torch.cat([torch.where(spread > 0, (fill(run) - mean) / spread, 0) for run in runs])


def _separable(plain: Imputer, drawn: Tensor, weights: Tensor) -> Imputer:
    bases, variances = _mode_spectra(_fill(plain, drawn), drawn.isfinite(), weights)
    return replace(plain, bases=bases, variances=variances, noise=constants.FILL_NOISE)


def _mode_spectra(
    scores: Tensor, seen: Tensor | None, weights: Tensor
) -> tuple[list[np.ndarray | None], list[np.ndarray]]:
    """Each mode's covariance from the pairs of entries that are both `seen`, or from all if that is None.

    The other `scores` are 0.
    """
    root = weights.sqrt().view(-1, *[1] * (scores.ndim - 1))
    scores = scores * root
    marks = None if seen is None else seen * root
    mean_weight = float(weights.mean())
    bases: list[np.ndarray | None] = []
    variances = []
    for axis, size in enumerate(scores.shape[1:], 1):
        if size > _LONGEST_MODE:
            bases.append(None)
            variances.append(np.ones(size))
            continue
        products = _fibre_products(scores, axis)
        all_pairs = np.full_like(products, mean_weight * scores.numel() / size)
        pairs = all_pairs if marks is None else _fibre_products(marks, axis)
        # Few fibres give a long mode a noisy covariance, so it leans on the average at each distance.
        lags = toeplitz(np.arange(size))
        by_lag = [np.bincount(lags.ravel(), part.ravel()) for part in (products, pairs)]
        lean = constants.FILL_LEAN * size * mean_weight
        covariance = (products + lean * (by_lag[0] / np.where(by_lag[1] > 0, by_lag[1], 1))[lags]) / (
            pairs + lean
        )
        # By torch: after a call of NumPy's LAPACK its threads spin on, and halve the speed of the fit.
        spectrum, basis = (part.numpy() for part in torch.linalg.eigh(torch.from_numpy(covariance)))
        spectrum = spectrum.clip(0)
        bases.append(basis)
        variances.append(spectrum / (spectrum.mean() or 1))
    return bases, variances


def _fibre_products(block: Tensor, axis: int) -> np.ndarray:
    fibres = block.movedim(axis, 0).reshape(block.shape[axis], -1)
    return fetch(fibres @ fibres.T)[0].astype(np.float64)


def _with_patterns(separable: Imputer, drawn: Tensor, weights: Tensor) -> Imputer:
    """Add the leading principal components, and leave to the separable part only what they miss.

    They are learnt from filled samples and improve the fill, so the two take turns.
    """
    imputer, seen, root = separable, drawn.isfinite(), (weights / weights.sum()).sqrt()[:, None]
    for count in np.clip(constants.FILL_PATTERNS, 1, max(1, len(drawn) // 6)).tolist():
        scores = _fill(imputer, drawn).flatten(1)
        weighted = scores * root
        leading = torch.linalg.eigh(weighted @ weighted.T)[1][:, -count:]
        patterns = leading.T @ weighted
        rest = (scores - leading @ patterns / root).view_as(drawn) * seen
        left, total = (float((part * seen.flatten(1) * root).norm()) for part in (rest.flatten(1), scores))
        share = max((left / (total or 1)) ** 2, _LEAST_LEFT)
        bases, (first, *others) = _mode_spectra(rest, seen, weights)
        patterns = turn(
            patterns.view(count, *drawn.shape[1:]),
            [None if basis is None else drawn.new_tensor(basis) for basis in bases],
        )
        imputer = replace(
            separable,
            bases=bases,
            variances=[share * first, *others],
            noise=share * separable.noise,
            patterns=patterns.numpy(),
        )
    return imputer


def _validate(plain: Imputer, drawn: Tensor, weights: Tensor) -> bool | None:
    """Whether patterns help to restore unseen samples; None if the mean does as well as either fill.

    They are given the gaps of others, so that whole visits are hidden where whole visits are missing.
    """
    rng, varies = np.random.default_rng(0), torch.from_numpy(plain.spread > 0)
    order = rng.permutation(len(drawn))
    held, kept = np.split(order, [min(_VALIDATED, len(drawn) // 4)])
    truth, gaps = drawn[held], ~drawn.isfinite() & varies
    donors = np.flatnonzero(gaps.flatten(1).any(1).numpy())
    hidden = gaps[rng.choice(donors, len(held))] & truth.isfinite() if len(donors) else gaps[held]
    if not hidden.any():
        return False
    target, holed = _fill(plain, truth), truth.masked_fill(hidden, torch.nan)

    def error(imputer: Imputer) -> float:
        # Absolute, since a few outliers would decide a squared error.
        return float((_fill(imputer, holed) - target)[hidden].abs().mean())

    separable = _separable(plain, drawn[kept], weights[kept])
    alone, richer = error(separable), error(_with_patterns(separable, drawn[kept], weights[kept]))
    patterned = richer < (1 - constants.FILL_LEAD) * alone
    return patterned if (richer if patterned else alone) < (1 - constants.FILL_LEAD) * error(plain) else None


def _prediction_error(imputer: Imputer, drawn: Tensor, response: np.ndarray) -> float:
    """The leave-one-out error of a flat ridge on the filled samples, raw or standardised."""
    scores = _fill(imputer, drawn).flatten(1).double().numpy()
    spread = imputer.spread.ravel().astype(np.float64)
    ridge = RidgeCV(np.logspace(-2, 6, 9))
    return min(
        -ridge.fit(scores * scale, response).best_score_
        for scale in (1, spread / np.sqrt(np.mean(spread**2)))
    )
