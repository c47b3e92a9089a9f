"""The candidates of a search, and what to say when the choice is the first or last of them."""

import warnings
from collections.abc import Collection
from numbers import Number
from typing import Any

from tensorreg.estimator.arguments import check_grid, check_integer, check_number
from tensorreg.labels.messages import caller_level


class GridEdgeWarning(UserWarning):
    """A tuned model chose the end of a grid, so a better candidate may lie beyond it.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", GridEdgeWarning)  # to stop at such a choice
    """


def count_or_grid(name: str, value: Any) -> int | list[float]:
    """How many candidates to place by the data, or the rising candidates themselves."""
    return check_integer(name, value) if isinstance(value, Number) else check_grid(name, value, check_number)


def grid_edge(chosen: float, grid: Collection[float], least: float = 0, most: float | None = None) -> str:
    """The end of `grid` at which `chosen` lies, "smallest" or "largest"; else empty.

    A lone candidate is no choice, and nothing lies beyond `least` and `most`.
    """
    if min(grid) == max(grid):
        return ""
    if least < chosen <= min(grid):
        return "smallest"
    return "largest" if chosen >= max(grid) and (most is None or chosen < most) else ""


def report_edges(estimator: Any, **choices: tuple[str, str]) -> dict[str, str]:
    """Warn once of all choices at an edge, and return them as `grid_edges_`.

    Each keyword names a choice, and gives its `grid_edge` and the argument that holds its candidates.
    """
    found = {name: pair for name, pair in choices.items() if pair[0]}
    if found:
        chosen = " and ".join(f"the {edge} {name}" for name, (edge, _) in found.items())
        arguments = " and ".join(argument for _, argument in found.values())
        message = (
            f"{type(estimator).__name__} chose {chosen} that it tried, at the end of its grid. "
            f"A better fit may lie beyond: widen {arguments}."
        )
        warnings.warn(message, GridEdgeWarning, stacklevel=caller_level())
    return {name: edge for name, (edge, _) in found.items()}
