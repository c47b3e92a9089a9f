"""What errors and warnings about a user's data share."""

import inspect
import os
from math import prod
from pathlib import Path

import numpy as np

_LIBRARY = f"{Path(__file__).parent.parent}{os.sep}"


def caller_level() -> int:
    """The `stacklevel` at which a warning points at the nearest line outside this library."""
    frame = inspect.currentframe()
    level = 0
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARY):
        frame = frame.f_back
        level += 1
    return level


def nonfinite_error(
    name: str, position: tuple[int, ...], value: object, advice: str = "remove or impute it"
) -> ValueError:
    kind = "infinity" if isinstance(value, float | np.floating) and np.isinf(value) else "NaN"
    return ValueError(f"{name} contains {kind} at position ({', '.join(map(str, position))}); {advice}.")


def check_sample_shape(model: str, shape: tuple[int, ...], fitted: tuple[int, ...]) -> None:
    """Refuse an X of this `shape` unless its samples have the `fitted` one. The wording is scikit-learn's."""
    if tuple(shape[1:]) == fitted:
        return
    hint = " Pass one sample as X[None]." if tuple(shape) == fitted else ""
    if tuple(shape[:-1]) == fitted:
        hint = " Samples belong on axis 0, not the last axis: pass np.moveaxis(X, -1, 0)."
    raise ValueError(
        f"X has {prod(shape[1:])} features, but {model} is expecting {prod(fitted)} features as input: "
        f"samples of shape {fitted}, not {tuple(shape[1:])}.{hint}"
    )
