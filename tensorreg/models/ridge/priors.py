"""The covariances that a mode of the coefficient may have, and the `priors` argument that fixes them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tensorreg import constants
from tensorreg.estimator.inputs import Inputs
from tensorreg.labels.labels import find_labels, is_labelled, mode_positions, only_counts, read_axes
from tensorreg.models.ridge.bands.bases import Basis
from tensorreg.samples import to_tensor

NAMES = ("auto", "independent", "smooth", "following", "whitening", "shared")
_SYNONYMS = {"identity": "independent"}


@dataclass(frozen=True, eq=False)
class ModePrior:
    """K = C^(power/2)·S·C^(power/2): C is the data's covariance along the mode, and S a fixed pattern.

    With both, it says that the effect on X is smooth and that the coefficient must cancel correlated noise.
    """

    power: float = 0.0
    length: float = 0.0  # of a Matérn correlation, in steps
    rough: bool = False  # Matérn 1/2, which allows detail on every scale, instead of 3/2
    shared: bool = False
    given_root: Tensor | None = None
    after: int | None = None  # the place of a milder candidate, which must help for this one to be tried

    @property
    def words(self) -> str:
        if self.given_root is not None:
            return "the given covariance"
        parts = ["shared by all entries"] if self.shared else []
        if self.length:
            parts.append(f"{'loosely ' * self.rough}smooth over about {self.length:.3g} steps")
        if self.power:
            verb = "following" if self.power > 0 else "whitening"
            parts.append(f"{'partly ' * (abs(self.power) < 1)}{verb} the data's covariance")
        return ", and ".join(parts) or "independent"

    @property
    def is_identity(self) -> bool:
        return self.given_root is None and not (self.power or self.length or self.shared)

    def variances(self, basis: Basis) -> np.ndarray:
        """The variance in each band of a basis that K is diagonal in, with a mean of 1 over the mode."""
        counts, values = np.diff(basis.edges), np.ones(basis.size)
        if self.shared:  # ones + OWN_SHARE·I, whose first eigenvector is the constant one
            values = constants.OWN_SHARE + basis.size * (np.arange(basis.size) == 0)
        elif self.length:
            scaled = np.square(self.length * basis.frequencies)
            values = 1 / (1 + scaled) if self.rough else (1 + scaled / 3) ** -2.0
        bands = np.add.reduceat(values, basis.edges[:-1]) / counts
        if self.power:
            bands = bands * (basis.spectrum() + constants.FLOOR) ** self.power
        return bands * (basis.size / (bands @ counts))


def read_priors(priors: Any, inputs: Inputs) -> list[list[ModePrior]]:
    """Each mode's candidates. The search starts from the first."""
    shape = inputs.samples.sample_shape
    if isinstance(priors, str):
        priors = [priors] * len(shape)
    elif isinstance(priors, np.ndarray | Tensor) and priors.ndim in (1, 3):
        priors = list(priors)
    if not isinstance(priors, Sequence) or len(priors) != len(shape):
        raise ValueError(
            f"priors must be a name, or a list with a name or a covariance matrix for each of the "
            f"{len(shape)} modes; got {priors!r}."
        )
    return [
        _named(prior, size, labels) if isinstance(prior, str) else [_given(prior, mode, labels, inputs)]
        for mode, (prior, size, labels) in enumerate(
            zip(priors, shape, inputs.mode_labels or [None] * len(shape))
        )
    ]


def _named(name: str, size: int, labels: np.ndarray | None) -> list[ModePrior]:
    name = _SYNONYMS.get(name, name)
    if name not in NAMES:
        return [_described(name)]
    if size == 1 or name == "independent":
        return [ModePrior()]
    steps = mode_steps(size, labels)
    families = {
        "smooth": _smooth(steps),
        "following": [ModePrior(0.5), ModePrior(1.0)],
        "whitening": [ModePrior(-0.5), ModePrior(-1.0)],
        "shared": [ModePrior(shared=True)],
    }
    if name != "auto":
        return families[name]
    families["smooth"] = families["smooth" if size > 3 else "shared"]  # so few entries show no shape
    families["smooth whitening"] = [ModePrior(-1.0, length) for length in constants.WHITENED_LENGTHS]
    found = [ModePrior()]
    for family, shortest in constants.SHORTEST_MODES.items():
        found += _in_turn(families[family], len(found)) if size >= shortest else []
    return found


def _described(words: str) -> ModePrior:
    """The prior whose `words` these are, as `priors_` lists them."""
    smooth = re.search(r"(loosely )?smooth over about ([\d.e+]+) steps", words)
    learnt = re.search(r"(partly )?(following|whitening) the data's covariance", words)
    prior = ModePrior(
        (0.5 if learnt[1] else 1.0) * (1 if learnt[2] == "following" else -1) if learnt else 0.0,
        float(smooth[2]) if smooth else 0.0,
        bool(smooth and smooth[1]),
        words == "shared by all entries",
    )
    if prior.words != words:
        hint = " Pass that matrix itself." if words == "the given covariance" else ""
        raise ValueError(
            f"Each name in priors must be one of {', '.join(map(repr, NAMES))}, or an entry of a fitted "
            f"model's priors_; got {words!r}.{hint}"
        )
    return prior


def _in_turn(family: list[ModePrior], place: int) -> list[ModePrior]:
    """A family that starts at `place` in a list, with each member tried only if the one before helps."""
    return family[:1] + [replace(prior, after=place + index) for index, prior in enumerate(family[1:])]


def mode_steps(size: int, labels: np.ndarray | None) -> np.ndarray:
    """The entries' positions, with a typical gap of 1."""
    positions = mode_positions(labels)
    if positions is None or size < 2:
        return np.arange(size, dtype=np.float64)
    return (positions - positions.min()) / np.median(np.diff(np.sort(positions)))


def _smooth(steps: np.ndarray) -> list[ModePrior]:
    span = steps.max()
    options = [
        *constants.LENGTHS,
        *((share * span, False, least) for share, least in constants.SHARES_OF_SPAN),
    ]
    return [ModePrior(0, length, rough) for length, rough, least in options if span > least]


def _given(values: Any, mode: int, labels: np.ndarray | None, inputs: Inputs) -> ModePrior:
    size, name = inputs.samples.sample_shape[mode], f"priors[{mode}]"
    if np.shape(values) != (size, size):
        raise ValueError(f"{name} must be a name or a {size} × {size} matrix; got shape {np.shape(values)}.")
    matrix = to_tensor(values, inputs.samples.device, torch.float64, name)
    if labels is not None:
        matrix = _in_order(matrix, values, labels, name)
    slack = 1e-5 * matrix.abs().max()
    if not (matrix.isfinite().all() and (matrix - matrix.T).abs().max() <= slack):
        raise ValueError(f"{name} must be a covariance matrix, so finite and symmetric.")
    variances, vectors = torch.linalg.eigh(matrix)
    if variances[0] < -slack * size**0.5 or variances[-1] <= 0:
        raise ValueError(f"{name} must be a covariance matrix, but has the eigenvalue {variances[0]:.3g}.")
    return ModePrior(given_root=vectors * variances.clamp_min(0).sqrt())


def _in_order(matrix: Tensor, labelled: Any, labels: np.ndarray, name: str) -> Tensor:
    """A matrix that came with labels, with its rows and columns in the order of the mode's."""
    for axis, own in enumerate(read_axes(labelled)[1] if is_labelled(labelled) else []):
        if own is not None and not only_counts(labels, own):
            positions = torch.as_tensor(find_labels(labels, own, name, "X"), device=matrix.device)
            matrix = matrix.index_select(axis, positions)
    return matrix
