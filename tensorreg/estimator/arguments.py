"""Checks of an estimator's arguments. Each error names the argument."""

import warnings
from collections.abc import Callable, Collection
from math import inf, isfinite
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from tensorreg.labels.messages import caller_level

T = TypeVar("T")


def check_integer(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}; got {value!r}.")
    return int(value)


def check_number(
    name: str, value: Any, least: float = 0.0, most: float = inf, *, strict: bool = False
) -> float:
    """A finite number from `least` to `most`; above `least` when `strict`."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if isfinite(number) and least <= number <= most and not (strict and number == least):
            return number
    bounds = f"{'above' if strict else 'of at least'} {least:g}" + (
        f" and at most {most:g}" if most < inf else ""
    )
    raise ValueError(f"{name} must be a number {bounds}; got {value!r}.")


def check_option(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")
    return value


def check_flags(estimator: Any, *names: str) -> None:
    for name in names:
        value = getattr(estimator, name)
        if not isinstance(value, bool | np.bool_):
            raise ValueError(f"{name} must be True or False; got {value!r}.")


def check_grid(name: str, values: Any, check: Callable[[str, Any], T]) -> list[T]:
    """The distinct candidates, rising, each passed through `check`. A lone number is a grid of one."""
    if isinstance(values, np.ndarray | np.generic | Tensor):
        values = values.tolist()
    if isinstance(values, Real):
        values = [values]
    if isinstance(values, str) or not isinstance(values, Collection) or len(values) == 0:
        raise ValueError(f"{name} must be a non-empty list; got {values!r}.")
    checked: set[Any] = {check(f"each of {name}", value) for value in values}
    return sorted(checked)


def check_seed(random_state: Any) -> int:
    """The seed of a fit. None is 0, so fits repeat by default and never touch the global random state."""
    if random_state is None:
        return 0
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    return check_integer("random_state", random_state, 0) % 2**32


def warn_unconverged(
    estimator: Any, advice: str = "Raise max_iter or tol, or use a stronger penalty."
) -> None:
    message = (
        f"{type(estimator).__name__} did not converge in max_iter={estimator.max_iter} iterations. {advice}"
    )
    warnings.warn(message, ConvergenceWarning, stacklevel=caller_level())
