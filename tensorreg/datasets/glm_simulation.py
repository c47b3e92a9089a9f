"""The simulations of Zhou, Li and Zhu (2013): coefficient images and volumes, and responses to them."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy.special import expit
from sklearn.utils import Bunch

from tensorreg.estimator.arguments import check_integer, check_number, check_option
from tensorreg.runtime.docstrings import documented

# The paper multiplies η by these before the inverse link (section 6.2.1).
LINK_SCALES = {"gaussian": 1.0, "binomial": 0.1, "poisson": 0.01}
_POISSON_LIMIT = 40.0  # NumPy's sampler stops near exp(43)


def _butterfly(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Two pairs of tilted elliptical wings on a thin body."""

    def wing(across: float, down: float, length: float, width: float, tilt: float) -> np.ndarray:
        turned = ((abs(x) - across) + 1j * (y - down)) * np.exp(1j * tilt)
        return np.hypot(turned.real / length, turned.imag / width) < 1

    return wing(0.27, -0.18, 0.3, 0.16, 0.7) | wing(0.17, 0.2, 0.21, 0.11, -0.9) | _box(x, y, 0.04, 0.26)


def _box(x: np.ndarray, y: np.ndarray, half_width: float, half_height: float) -> np.ndarray:
    return (abs(x) < half_width) & (abs(y) < half_height)


# x runs to the right and y downwards, both from -1 to 1.
_SHAPES: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "square": lambda x, y: _box(x, y, 0.25, 0.25),
    "T": lambda x, y: _box(x, y + 0.28, 0.38, 0.1) | _box(x, y, 0.13, 0.38),
    "cross": lambda x, y: _box(x, y, 0.38, 0.13) | _box(x, y, 0.13, 0.38),
    "disk": lambda x, y: np.hypot(x, y) < 0.28,
    "triangle": lambda x, y: (abs(x) < (y + 0.34) * 0.55) & (y < 0.3),
    "butterfly": _butterfly,
}


def make_shape(name: str, size: int = 64) -> np.ndarray:
    """A size × size image that is 1 on the shape and 0 elsewhere.

    "square" has rank 1, "T" and "cross" rank 2, and "disk", "triangle" and "butterfly" a rank above 3 at the
    paper's size. The paper shows its images but does not define them, so these outlines are our own.

    Parameters
    ----------
    name : str
        One of those shapes.
    size : int
        The length of a side.

    Returns
    -------
    ndarray of shape (size, size)
        The image.

    Examples
    --------
    >>> make_shape("T", 16).shape
    (16, 16)
    """
    check_option("name", name, _SHAPES)
    centres = (2 * np.arange(check_integer("size", size, 8)) + 1) / size - 1
    return _SHAPES[name](centres[None, :], centres[:, None]).astype(float)


def make_balls(
    shape: Sequence[int] = (256, 256, 198), balls: int = 2, width: int | None = None
) -> np.ndarray:
    """A volume of rank `balls` (1 or 2), each ball an outer product of the bump sin(jπ/width), j = 0…width.

    At the default shape this is the paper's signal: `width` 14, from entries 90 and 140 of each mode. Other
    shapes move the balls in proportion to the longest mode, apart and inside the volume. There `width`
    defaults to a quarter of the shortest mode, from 2 to 14: in proportion, a ball would vanish.

    Parameters
    ----------
    shape : tuple of int
        That of the volume.
    balls : int
        Their number.
    width : int, optional
        The length of a ball's bump.

    Returns
    -------
    ndarray of this shape
        The volume.

    Examples
    --------
    >>> make_balls((16, 16, 12)).shape
    (16, 16, 12)
    """
    if np.ndim(shape) != 1 or len(shape) < 2:
        raise ValueError(f"shape must list the sizes of at least two modes; got {shape!r}.")
    sizes = [check_integer("each size in shape", size) for size in shape]
    if check_integer("balls", balls) > 2:
        raise ValueError(f"balls must be 1 or 2; got {balls!r}.")
    width = int(np.clip(min(sizes) // 4, 2, 14)) if width is None else check_integer("width", width, 2)
    if min(sizes) < balls * width + 1:
        raise ValueError(
            f"{balls} ball(s) of width {width} need modes of size {balls * width + 1} or more; got {sizes}."
        )
    volume = np.zeros(sizes)
    ball = reduce(np.multiply.outer, [np.sin(np.pi * np.arange(1, width) / width)] * len(sizes))
    for starts in zip(*(_ball_starts(size, max(sizes), width, balls) for size in sizes)):
        volume[tuple(slice(start + 1, start + width) for start in starts)] = ball
    return volume


def _ball_starts(size: int, longest: int, width: int, balls: int) -> list[int]:
    """The index of j = 0 for each ball, along a mode of this size."""
    first, second = (round(centre * longest / 256 - width / 2) for centre in (96, 146))
    second = min(max(second, first + width, width), size - 1 - width)
    first = max(0, min(first, second - width if balls == 2 else size - 1 - width))
    return [first, second][:balls]


@documented()
def make_glm(
    coef: Any,
    n_samples: int = 1000,
    family: str = "gaussian",
    *,
    n_covariates: int = 0,
    noise: float = 1.0,
    relative_noise: bool = False,
    scale: float | None = None,
    X: Any = None,
    covariates: Any = None,
    dtype: Any = np.float64,
    random_state: int | np.random.Generator | None = None,
) -> Bunch:
    """Draw a response from a GLM with η = scale·(Σ covariates + ⟨coef, X⟩) and no intercept.

    Parameters
    ----------
    coef : array of shape (p_1, …, p_D)
        The true coefficient.
    n_samples, n_covariates : int
        The sizes, unless `X` or `covariates` set them.
    family : str
        "gaussian", "binomial" (logit) or "poisson" (log).
    noise, relative_noise : float and bool
        The Gaussian standard deviation, and whether it is a share of η's.
    scale : float, optional
        By default the paper's 1, 0.1 and 0.01 for the three families.
    X, covariates, dtype : arrays, optional, and NumPy type
        Unless given, they are independent standard normals of this type.
    random_state

    Returns
    -------
    Bunch
        With `X`, `y`, `covariates`, `eta`, and the `coef` and `covariate_coef` of η, which include `scale`.

    Examples
    --------
    >>> make_glm(make_shape("square", 8), 50).X.shape
    (50, 8, 8)
    """
    check_option("family", family, LINK_SCALES)
    scale = LINK_SCALES[family] if scale is None else check_number("scale", scale)
    noise, coef = check_number("noise", noise), np.asarray(coef, dtype=float)
    rng = np.random.default_rng(0 if random_state is None else random_state)
    if X is None:
        X = rng.standard_normal((check_integer("n_samples", n_samples), *coef.shape), dtype=dtype)
    if tuple(X.shape[1:]) != coef.shape:
        raise ValueError(f"X must hold samples of coef's shape {coef.shape}; got {tuple(X.shape)}.")
    if covariates is None:
        covariates = rng.standard_normal(
            (len(X), check_integer("n_covariates", n_covariates, 0)), dtype=dtype
        )
    covariates = np.asarray(covariates)
    if covariates.ndim != 2 or len(covariates) != len(X):
        raise ValueError(f"covariates must be a table with {len(X)} rows; got shape {covariates.shape}.")
    # Sample by sample and on the support only, so that a memory-mapped or float32 X is never copied whole.
    support = coef.nonzero()
    signal = np.array([np.asarray(X[row])[support] @ coef[support] for row in range(len(X))])
    eta = scale * (signal + covariates.sum(1, dtype=float))
    y = _draw_response(eta, family, noise * eta.std() if relative_noise else noise, rng)
    covariate_coef = np.full(covariates.shape[1], scale)
    return Bunch(X=X, y=y, covariates=covariates, eta=eta, coef=scale * coef, covariate_coef=covariate_coef)


def _draw_response(eta: np.ndarray, family: str, noise: float, rng: np.random.Generator) -> np.ndarray:
    if not np.isfinite(eta).all():
        raise ValueError("coef, X and covariates must be finite.")
    if family == "gaussian":
        return rng.normal(eta, noise)
    if family == "binomial":
        return rng.binomial(1, expit(eta)).astype(float)
    if eta.max() > _POISSON_LIMIT:
        raise ValueError(f"The Poisson mean reaches exp({eta.max():.0f}); lower scale, or rescale X.")
    return rng.poisson(np.exp(eta)).astype(float)
