"""A ridge in every window, for every permutation, as one batch on the samples' device."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from tensorreg.algebra import eigh
from tensorreg.evaluation.along.windows import Windows
from tensorreg.inference.any_estimator import Estimator
from tensorreg.inference.covariates import whiten
from tensorreg.inference.outer.folds import Fold
from tensorreg.inference.outer.predict import Prediction, Responses
from tensorreg.models.ridge.estimators import TensorRidge, TensorRidgeClassifier
from tensorreg.outcomes.classes import Classes
from tensorreg.outcomes.numbers import Numbers
from tensorreg.outcomes.regression import fixed_directions
from tensorreg.runtime.memory import batches, budget
from tensorreg.runtime.transfer import fetch, send, send_like
from tensorreg.samples.mapped import whole
from tensorreg.study.study import SINGLE, Study

_PENALTIES = np.logspace(-3, 4, 15)  # times the sum of the entries' variances
_PLAIN = {
    "alpha": "auto",
    "relevance": False,
    "fit_intercept": True,
    "class_weight": None,
    "missing": "impute",
}


def can_batch(estimator: Estimator, study: Study) -> bool:
    """Whether it is our ridge with no option that the batch lacks, for numbers or classes."""
    if type(estimator) not in (TensorRidge, TensorRidgeClassifier) or type(study.outcome) not in (
        Numbers,
        Classes,
    ):
        return False
    options = estimator.get_params()
    is_plain = all(options.get(name, value) == value for name, value in _PLAIN.items())
    has_no_prior = isinstance(options["priors"], str) and options["priors"] in ("auto", "independent")
    # A permutation moves the weights with the outcomes, and the batch shares one decomposition.
    return is_plain and has_no_prior and study.offset is None and not np.ptp(study.weights)


@dataclass(frozen=True)
class _Spectra:
    """Some windows of one fold, freed of the covariates and turned to their principal axes."""

    sizes: Tensor  # (w, r): the eigenvalues, in units of the sum of the entries' variances
    train: Tensor  # (w, n, r): orthonormal columns
    test: Tensor  # (w, m, r): the held-out samples on the same axes
    axes: Tensor | None  # (w, p, r): from the entries as they were given to those axes


@dataclass(frozen=True, eq=False)
class BatchedRidge:
    """Its outputs are (B, m, windows × k). If it `generalizes`, they are (1, m, trained × tested × k)."""

    windows: Windows
    standardizes: bool
    generalizes: bool = False
    # The spectra do not depend on y, so batches of permutations share those that the budget can hold.
    kept: dict[tuple[int, int], list[_Spectra]] = field(default_factory=dict)
    arranged: dict[tuple[int, int], Tensor] = field(default_factory=dict)

    def __call__(self, study: Study, fold: Fold, responses: Responses | None, pooled: bool) -> Prediction:
        assert responses is not None
        X = whole(study.arrays[SINGLE].on())
        fixed = whiten(study.covariates.seen_from(fold.train), fold.train)
        directions = send_like(fixed_directions(fixed, np.ones(len(fold.train)), fold.train), X)
        train, test = (send(rows, X.device) for rows in (fold.train, fold.test))
        targets = _targets(study, responses.values[:, fold.train])
        level = targets.mean(0)  # taken off in float64, so that a large mean costs no digits
        y = send_like(targets - level, X).flatten(1)
        slopes = directions[train].T @ y
        left = y - directions[train] @ slopes
        freedom = max(1, len(fold.train) - directions.shape[1])
        everywhere = None
        if self.generalizes:
            _, outside, centres = self._entries(X, slice(0, len(self.windows)), train, test)
            everywhere = outside + (centres - centres.mean(0))
        parts = []
        start = 0
        for spectra in self._spectra(X, fold, train, test, directions):
            weights = _solve(spectra, left, freedom, level.shape[1])
            own = (spectra.test @ weights)[:, None]  # (w, 1, m, B·k)
            if everywhere is not None and spectra.axes is not None:
                scores = torch.einsum("tmp,wpk->wtmk", everywhere, spectra.axes @ weights)
                own = own + scores - scores.diagonal(start).movedim(-1, 0)[:, None]
            parts.append((own + directions[test] @ slopes).flatten(0, 1))
            start += len(weights)
        [output] = fetch(torch.cat(parts))
        output = output.reshape(len(output), len(fold.test), *level.shape) + level
        output = output.transpose(2, 1, 0, 3).reshape(len(level), len(fold.test), -1)
        return Prediction(output, np.tile(level, output.shape[2] // level.shape[1])[:, None])

    def _arranged(self, X: Tensor, run: slice) -> Tensor:
        """The entries of some windows, (w, n, p). The last run is kept for the next fold."""
        if (run.start, run.stop) in self.arranged:
            return self.arranged[run.start, run.stop]
        members = self.windows.members[run]
        widest = self.windows.widest
        index = send(np.stack([np.resize(each, widest) for each in members]), X.device)
        table = X.movedim(self.windows.axis, 0)[index].movedim(2, 1)
        if not self.windows.are_even:  # a narrower window is padded with zeros
            is_real = np.arange(widest) < np.array([len(each) for each in members])[:, None]
            table = table * send_like(is_real, X).view(len(members), 1, widest, *[1] * (X.ndim - 2))
        self.arranged.clear()
        return self.arranged.setdefault((run.start, run.stop), table.flatten(2).contiguous())

    def _entries(self, X: Tensor, run: slice, train: Tensor, test: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The training and held-out entries of some windows, (w, rows, p), less their centres; and those.

        A gap becomes 0.
        """
        table = self._arranged(X, run)
        inside, outside = table.index_select(1, train), table.index_select(1, test)
        if bool(table.sum().isfinite()):
            first = inside[:, :1].clone()  # taking it off first makes a constant entry exactly zero
            rest = inside.sub_(first).mean(1, keepdim=True)
            return inside.sub_(rest), outside.sub_(first + rest), first + rest
        inside, outside = (each.nan_to_num(torch.nan, torch.nan, torch.nan) for each in (inside, outside))
        centre = inside.nanmean(1, keepdim=True)
        return (inside - centre).nan_to_num(0), (outside - centre).nan_to_num(0), centre.nan_to_num(0)

    def _spectra(
        self, X: Tensor, fold: Fold, train: Tensor, test: Tensor, directions: Tensor
    ) -> Iterator[_Spectra]:
        key = (fold.repeat, fold.number)
        if key in self.kept:
            yield from self.kept[key]
            return
        each = X.nbytes // X.shape[self.windows.axis] * self.windows.widest
        keeps = not self.generalizes and (len(self.kept) + 1) * each * len(self.windows) <= budget(X.device)
        found = []
        for run in batches(len(self.windows), 6 * each, budget(X.device)):
            inside, outside, _ = self._entries(X, run, train, test)
            spectra = self._decompose(inside, outside, directions[train], directions[test])
            found += [spectra] if keeps else []
            yield spectra
        if keeps:
            self.kept[key] = found

    def _decompose(self, inside: Tensor, outside: Tensor, basis: Tensor, new_basis: Tensor) -> _Spectra:
        # The lengths are summed in float64, so that tiny units do not underflow.
        lengths = torch.linalg.vector_norm(inside, dim=1, keepdim=True, dtype=torch.float64)
        scale = torch.where(lengths > 0, 1 / lengths if self.standardizes else 1.0, 0.0)
        total = (lengths * scale).norm(dim=2, keepdim=True) / inside.shape[1] ** 0.5
        scale = (scale / total.clamp_min(1e-300)).to(inside.dtype)
        inside *= scale
        outside *= scale
        if basis.shape[1] > 1:
            slopes = basis.T @ inside
            inside -= basis @ slopes
            outside -= new_basis @ slopes
        is_wide = inside.shape[2] > inside.shape[1]
        sizes, vectors = eigh(inside @ inside.mT if is_wide else inside.mT @ inside)
        is_real = sizes > 16 * torch.finfo(sizes.dtype).eps * sizes[:, -1:].clamp_min(1)
        inverse = torch.where(is_real, sizes.rsqrt(), 0)[:, None]
        axes = inside.mT @ (vectors * inverse.square()) if is_wide else vectors * inverse
        train = vectors * is_real[:, None] if is_wide else inside @ axes
        return _Spectra(sizes * is_real, train, outside @ axes, scale.mT * axes if self.generalizes else None)


def _targets(study: Study, values: np.ndarray) -> np.ndarray:
    """What least squares fits, (n, B, k): numbers as they are, and each class as ±1."""
    outcome = study.outcome
    if not isinstance(outcome, Classes):
        return values.T[..., None].astype(np.float64)
    return np.where(values.T[..., None] == np.arange(int(outcome.is_binary), len(outcome.classes)), 1.0, -1.0)


def _solve(spectra: _Spectra, y: Tensor, freedom: int, width: int) -> Tensor:
    """The weights on the axes, (w, r, B·k), at the penalty of each window and response with most evidence.

    The marginal likelihood costs no pass over the samples, and does not collapse where they are as many as
    the entries.
    """
    along = spectra.train.mT @ y
    penalties = send_like(_PENALTIES, y)[:, None]
    shares = spectra.sizes[:, None] / (spectra.sizes[:, None] + penalties)  # (w, penalties, r)
    total = y.square().sum(0).view(-1, width).sum(1)
    explained = shares @ along.square().unflatten(2, (-1, width)).sum(3)
    left = (total - explained).clamp_min(4 * torch.finfo(y.dtype).eps * total + 1e-30)
    cost = freedom * left.log() + (spectra.sizes[:, None] / penalties).log1p().sum(2, keepdim=True)
    best = penalties[:, 0][cost.argmin(1)].repeat_interleave(width, 1)[:, None]
    return along * spectra.sizes[..., None] / (spectra.sizes[..., None] + best)
