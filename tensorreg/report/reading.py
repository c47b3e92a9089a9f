"""What a report shows beside an evaluation."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from nibabel.spatialimages import SpatialImage

    from tensorreg.inference import StabilityResult


@dataclass(frozen=True)
class Reading:
    intervals: Any = None  # the summaries of a `BootstrapResult`
    resamples: int = 0
    stability: "StabilityResult | None" = None
    unstable_because: str = "pass the result of stability_selection to report()"
    entries: Any = None  # an `EntryTest`
    underlay: "np.ndarray | SpatialImage | None" = None  # an array is on the grid of the scans
    source: str = ""  # the data's name
    credit: str = ""
    record: Mapping[str, Any] | None = None  # the runner's `metrics.json`
    networks: np.ndarray | None = None  # of each node of a connectome


def is_summarised(model: object) -> bool:
    """Whether the model's components only summarise a dense coefficient, as a ridge's and a blend's do."""
    return "summary_fidelity_" in getattr(model, "__dict__", {})
