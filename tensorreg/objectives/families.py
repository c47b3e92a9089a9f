"""Exponential families. A sample's loss is half its unit deviance, as a function of η.

Scalar families work entry by entry. The multinomial takes η and a one-hot y of shape (..., classes, n), and
its deviance keeps a class axis of length 1.
"""

from abc import ABC, abstractmethod
from math import pi
from typing import ClassVar

import torch
from torch import Tensor, xlogy

from tensorreg.objectives.links import LINKS, Link


class Family(ABC):
    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]  # the first is the default
    support: ClassVar[str]
    has_dispersion: ClassVar[bool] = False

    def __init__(self, link: str = "auto") -> None:
        if not isinstance(link, str) or link not in ("auto", *self.links):
            options = ", ".join(map(repr, ("auto", *self.links)))
            raise ValueError(f"link must be one of {options} for the {self.name} family; got {link!r}.")
        self.link_name = self.links[0] if link == "auto" else link

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Family) and (type(other), other.link_name) == (type(self), self.link_name)

    def __hash__(self) -> int:
        return hash((type(self), self.link_name))

    @property
    def link(self) -> Link:
        return LINKS[self.link_name]

    @property
    def is_bounded(self) -> bool:
        """Whether the information is finite and bounded at every η."""
        return self.link_name == "logit" or (self.name, self.link_name) == ("gaussian", "identity")

    def mean(self, eta: Tensor) -> Tensor:
        return self.link.mean(eta)

    def predictor(self, mu: Tensor) -> Tensor:
        return self.link.predictor(mu)

    @abstractmethod
    def allows(self, y: Tensor) -> Tensor:
        """Whether each response lies in the family's support."""

    @abstractmethod
    def variance(self, mu: Tensor) -> Tensor:
        """The variance at unit dispersion."""

    @abstractmethod
    def deviance(self, eta: Tensor, y: Tensor) -> Tensor:
        """The unit deviance; not finite where η gives an impossible mean."""

    def weighted_deviances(self, eta: Tensor, y: Tensor, weights: Tensor) -> Tensor:
        """weights·deviance: (..., outputs, n) → (..., n). A sample of weight 0 may have any η."""
        return torch.where(weights > 0, self.deviance(eta, y)[..., 0, :] * weights, 0)

    def loss(self, eta: Tensor, y: Tensor, shares: Tensor) -> Tensor:
        """The GLM's loss: half the mean deviance, under sample weights that sum to 1."""
        return self.weighted_deviances(eta, y, shares).sum(-1) / 2

    @abstractmethod
    def saturated_log_likelihood(self, y: Tensor, dispersion: Tensor) -> Tensor:
        """Each sample's log density at μ = y. Less deviance / (2·dispersion), it is the density at η."""

    def derivatives(self, eta: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The score in η, (y − μ)·μ′/V, and the Fisher information, μ′²/V, at unit dispersion."""
        mu, slope = self.mean(eta), self.link.slope(eta)
        ratio = slope / self.variance(mu)
        return (y - mu) * ratio, slope * ratio


class Gaussian(Family):
    name, links, support, has_dispersion = "gaussian", ("identity", "log", "inverse"), "finite", True

    def allows(self, y: Tensor) -> Tensor:
        return y.isfinite()

    def variance(self, mu: Tensor) -> Tensor:
        return torch.ones_like(mu)

    def deviance(self, eta: Tensor, y: Tensor) -> Tensor:
        return (y - self.mean(eta)).square()

    def saturated_log_likelihood(self, y: Tensor, dispersion: Tensor) -> Tensor:
        return torch.zeros_like(y) - (2 * pi * dispersion).log() / 2


class Binomial(Family):
    """y is a share of successes; a sample's weight is its number of trials."""

    name, links, support = "binomial", ("logit", "probit", "cloglog", "log"), "between 0 and 1"

    def allows(self, y: Tensor) -> Tensor:
        return (y >= 0) & (y <= 1)

    def variance(self, mu: Tensor) -> Tensor:
        return mu * (1 - mu)

    def _log_parts(self, eta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        assert self.link.log_parts is not None
        return self.link.log_parts(eta)

    def deviance(self, eta: Tensor, y: Tensor) -> Tensor:
        success, failure, _ = self._log_parts(eta)
        return 2 * (xlogy(y, y) + xlogy(1 - y, 1 - y) - torch.lerp(failure, success, y))

    def saturated_log_likelihood(self, y: Tensor, dispersion: Tensor) -> Tensor:
        return xlogy(y, y) + xlogy(1 - y, 1 - y)

    def derivatives(self, eta: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        if self.link_name == "logit":
            mu = eta.sigmoid()
            return y - mu, mu * (-eta).sigmoid()
        success, failure, slope = self._log_parts(eta)
        up, down = (slope - success).exp(), (slope - failure).exp()
        return y * up - (1 - y) * down, up * down


class _Positive(Family):
    """Families whose mean must be positive."""

    def _log_mean(self, eta: Tensor) -> Tensor:
        if self.link_name == "log":
            return eta
        return self.mean(torch.where(eta > 0, eta, torch.nan)).log()


class Poisson(_Positive):
    name, links, support = "poisson", ("log", "identity", "sqrt"), "non-negative"

    def allows(self, y: Tensor) -> Tensor:
        return y >= 0

    def variance(self, mu: Tensor) -> Tensor:
        return mu.clamp_min(torch.finfo(mu.dtype).tiny)

    def deviance(self, eta: Tensor, y: Tensor) -> Tensor:
        # In terms of log(μ/y), so that large counts do not cancel.
        gap = self._log_mean(eta) - torch.where(y > 0, y, 1).log()
        return 2 * torch.where(y > 0, y * (gap.expm1() - gap), gap.exp())

    def saturated_log_likelihood(self, y: Tensor, dispersion: Tensor) -> Tensor:
        return xlogy(y, y) - y - torch.lgamma(y + 1)


class Gamma(_Positive):
    name, links, support, has_dispersion = "gamma", ("log", "inverse", "identity"), "positive", True

    def allows(self, y: Tensor) -> Tensor:
        return y > 0

    def variance(self, mu: Tensor) -> Tensor:
        return mu.square()

    def deviance(self, eta: Tensor, y: Tensor) -> Tensor:
        gap = y.log() - self._log_mean(eta)
        return 2 * (gap.expm1() - gap)

    def saturated_log_likelihood(self, y: Tensor, dispersion: Tensor) -> Tensor:
        shape = 1 / dispersion
        return shape * (shape.log() - 1) - torch.lgamma(shape) - y.log()


class InverseGaussian(_Positive):
    name, support, has_dispersion = "inverse_gaussian", "positive", True
    links = ("log", "inverse_squared", "inverse", "identity")

    def allows(self, y: Tensor) -> Tensor:
        return y > 0

    def variance(self, mu: Tensor) -> Tensor:
        return mu**3

    def deviance(self, eta: Tensor, y: Tensor) -> Tensor:
        return (y.log() - self._log_mean(eta)).expm1().square() / y

    def saturated_log_likelihood(self, y: Tensor, dispersion: Tensor) -> Tensor:
        return -((2 * pi * dispersion).log() + 3 * y.log()) / 2


class Multinomial(Family):
    name, links, support = "multinomial", ("logit",), "a class"

    def mean(self, eta: Tensor) -> Tensor:
        return eta.softmax(-2)

    def predictor(self, mu: Tensor) -> Tensor:
        return mu.log() - mu.log().mean(-2, keepdim=True)

    def allows(self, y: Tensor) -> Tensor:
        return (y == 0) | (y == 1)

    def variance(self, mu: Tensor) -> Tensor:
        return mu * (1 - mu)

    def deviance(self, eta: Tensor, y: Tensor) -> Tensor:
        return -2 * (y * eta.log_softmax(-2)).sum(-2, keepdim=True)

    def saturated_log_likelihood(self, y: Tensor, dispersion: Tensor) -> Tensor:
        return torch.zeros_like(y[..., :1, :])

    def derivatives(self, eta: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The score, and the diagonal of the information."""
        mu = self.mean(eta)
        return y - mu, self.variance(mu)


_KINDS: list[type[Family]] = [Gaussian, Binomial, Poisson, Gamma, InverseGaussian, Multinomial]
FAMILIES = {kind.name: kind for kind in _KINDS}


def make_family(family: str, link: str = "auto") -> Family:
    if not isinstance(family, str) or family not in FAMILIES:
        raise ValueError(f"family must be one of {', '.join(map(repr, FAMILIES))}; got {family!r}.")
    return FAMILIES[family](link)
