"""What a report shows beside an evaluation."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from tensorreg.estimator.supervised import SupervisedModel
from tensorreg.outcomes.base import Outcome
from tensorreg.outcomes.classes import Classes

if TYPE_CHECKING:
    from nibabel.spatialimages import SpatialImage

    from tensorreg.evaluation.along_result import AlongEvaluation
    from tensorreg.inference import BootstrapResult, EntryTest, StabilityResult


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
    along: "AlongEvaluation | None" = None
    is_turned: bool = False  # whether signs are shown the other way round than the fit has them

    def facing(self, outcome: Outcome) -> Self:
        """With the signs such that a positive number goes with the positive class.

        A fit always scores the later of two classes, as scikit-learn's do. Only what is shown is turned.
        """
        if self.is_turned or not isinstance(outcome, Classes) or outcome.kind != "classes":
            return self
        if not outcome.is_binary or outcome.positive:
            return self
        return replace(
            self,
            intervals=None if self.intervals is None else _turned_intervals(self.intervals),
            entries=None if self.entries is None else _turned_test(self.entries),
            is_turned=True,
        )

    def shown(self, model: SupervisedModel) -> SupervisedModel:
        """The model to read the weights from. A turned copy keeps its module, so it is not for predicting."""
        if not self.is_turned:
            return model
        turned = copy(model)
        for name in ("coef_", "intercept_", "covariate_coef_"):
            setattr(turned, name, 0 - getattr(model, name))
        turned.factors_ = [*model.factors_[:-1], 0 - model.factors_[-1]]
        return turned


def _turned_intervals(intervals: "BootstrapResult") -> "BootstrapResult":
    """The factors and their bounds, turned in the last mode as the model's are."""
    turned = copy(intervals)
    for name, source in (("factors", "factors"), ("lower", "upper"), ("upper", "lower")):
        vars(turned)[name] = [*getattr(intervals, name)[:-1], 0 - getattr(intervals, source)[-1]]
    return turned


def _turned_test(test: "EntryTest") -> "EntryTest":
    def turned(table: pd.DataFrame | None) -> pd.DataFrame | None:
        if table is None:
            return None
        return table.assign(
            **{name: 0 - table[name] for name in ("statistic", "mass", "peak") if name in table}
        )

    return replace(
        test,
        statistics=0 - test.statistics,
        enhanced=None if test.enhanced is None else 0 - test.enhanced,
        regions=turned(test.regions),
        clusters=turned(test.clusters),
    )


def is_summarised(model: object) -> bool:
    """Whether the model's components only summarise a dense coefficient, as a ridge's and a blend's do."""
    return "summary_fidelity_" in getattr(model, "__dict__", {})
