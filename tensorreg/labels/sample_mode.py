"""Which mode of a labelled array holds the samples, as far as the modes' names say."""

import re
from typing import Any

import numpy as np

from tensorreg.labels.labels import Names, find_mode, is_labelled, read_axes
from tensorreg.labels.names import is_id_name, is_subject_name, name_key

_UNITS = re.compile(r"(trial|epoch|run|batch|batche|scan|specimen|mixture)s?")
_VARIABLES = re.compile(
    r"(time|timepoint|day|week|month|hour|visit|age|emission|excitation|wavelength|frequency|channel|gene"
    r"|taxon|taxa|variable|feature|metabolite|protein|antigen|receptor)s?"
)


def find_sample_mode(Z: Any, given: int | str | None = None) -> int:
    """The `given` mode; else the one that is named as subjects or samples are; else 0."""
    if not is_labelled(Z):
        return 0 if given is None else find_mode(given, [None] * np.ndim(Z), "sample_mode")
    names = read_axes(Z)[0]
    return _by_name(names) if given is None else find_mode(given, names, "sample_mode")


def _by_name(names: Names) -> int:
    # In a recording, "sample" is a point in time, so trials and runs are looked for before it.
    for is_of_samples in (is_subject_name, lambda name: _UNITS.fullmatch(name_key(name)), is_id_name):
        found = [mode for mode, name in enumerate(names) if name and is_of_samples(name)]
        if found:
            return found[0]
    return 0


def is_variable_name(name: str | None) -> bool:
    """Whether a mode of this name usually holds what was measured, and not who."""
    return name is not None and _VARIABLES.fullmatch(name_key(name)) is not None


def samples_first(mode: int, order: int) -> list[int]:
    """The modes, with that of the samples moved to the front."""
    return [mode, *(other for other in range(order) if other != mode)]
