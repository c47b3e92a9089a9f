"""Steps that the choices of a rank have in common."""

import warnings
from collections.abc import Callable

import numpy as np

from tensorreg.labels.messages import caller_level
from tensorreg.labels.sample_mode import is_variable_name
from tensorreg.models.parafac.labelled import axes_of
from tensorreg.models.parafac.replication import FEWEST_TO_REPLICATE
from tensorreg.runtime.checkpoint import loop
from tensorreg.selection.grids import GridEdgeWarning
from tensorreg.study.matching import Data

_PATIENCE = 2


def can_divide(present: np.ndarray, Z: Data, sample_mode: int | str | None) -> bool:
    """Whether enough samples are `present` to fit subsets of them. Warns if not, or if they may be none."""
    if present.sum() < FEWEST_TO_REPLICATE:
        message = "The noise is not white, and there are too few samples to see which components replicate."
        warnings.warn(f"{message} The rank may be too high; rank= fixes it.", stacklevel=caller_level())
        return False
    name = (axes_of(Z) or ([None], []))[0][0]
    if sample_mode is None and is_variable_name(name):
        warnings.warn(
            f"The rank was checked on subsets of the mode {name!r}, as no mode is named like samples. If "
            "another holds them, name it in sample_mode.",
            stacklevel=caller_level(),
        )
    return True


def climb(criterion: Callable[[int], float], most: int) -> int:
    """The rank up to `most` with the lowest criterion. The search ends after two that are no better."""
    with loop("ranks") as checkpoint:
        values = checkpoint.resume({"values": []})["values"]
        while len(values) < most and (not values or len(values) - np.argmin(values) <= _PATIENCE):
            values.append(float(criterion(len(values) + 1)))
            checkpoint.mark({"values": values})
    return int(np.argmin(values)) + 1


def rank_edge(rank: int, max_rank: int) -> dict[str, str]:
    """The `grid_edges_` of a chosen rank, with a warning if it is the highest that was allowed."""
    if rank < max_rank:
        return {}
    message = f"The chosen rank is max_rank={max_rank}; the data may hold more. Raise max_rank."
    warnings.warn(message, GridEdgeWarning, stacklevel=caller_level())
    return {"rank": "largest"}
