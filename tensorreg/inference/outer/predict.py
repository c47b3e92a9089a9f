"""`cross_predict`: the one loop over outer folds, for a model and its rivals alike."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from tensorreg.inference.outer.folds import Fold, Plan
from tensorreg.outcomes.base import Columns, Outcome
from tensorreg.outcomes.classes import without_unseen
from tensorreg.runtime.progress import track
from tensorreg.study.study import Study

Record = dict[str, Any]  # JSON values and NumPy arrays, as the runner stores them
Step = Callable[[Fold, Callable[[], Record]], Record]


class Responses(NamedTuple):
    """Permuted outcomes, as `Outcome.values`, and the weights that moved with them. Each is (B, n)."""

    values: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class Prediction:
    """What a predictor says in one fold. For a batch of responses, outputs have a leading axis."""

    output: np.ndarray  # (m, k), for the held-out samples
    fitted: np.ndarray | None = None  # the same for the training samples, or their mean as one row
    columns: Columns = field(default_factory=dict)
    variants: dict[str, "Prediction"] = field(default_factory=dict)  # of other forms of the predictor
    chosen: dict[str, float | list[float]] = field(default_factory=dict)

    @classmethod
    def of_output(cls, outcome: Outcome, output: np.ndarray, fitted: np.ndarray | None) -> Self:
        return cls(output, fitted, outcome.columns_of(output))

    def centred(self) -> np.ndarray:
        """The output less the mean of the fitted ones, so that those of different folds can be pooled.

        A fold that holds out cases trains on fewer, and would score all its samples lower.
        """
        assert self.fitted is not None
        return self.output - without_unseen(self.fitted).mean(-2, keepdims=True)

    def to_record(self) -> Record:
        record: Record = {"columns": self.columns, "chosen": self.chosen}
        if self.fitted is not None:
            record["fitted"] = self.fitted
        if self.variants:
            record["variants"] = {
                name: each.output if each.fitted is None else np.concatenate([each.output, each.fitted])
                for name, each in self.variants.items()
            }
        return record

    @classmethod
    def from_record(cls, record: Record, outcome: Outcome) -> Self:
        if "columns" not in record:
            # Earlier releases stored the flat ridge as its columns, beside its mean training output.
            columns = {name: column for name, column in record.items() if name != "level"}
            record = {"columns": columns, "fitted": np.atleast_2d(record.get("level", 0.0)), "chosen": {}}
        output = outcome.output(record["columns"])
        variants: dict[str, Prediction] = {
            name: cls.of_output(outcome, *np.split(outputs, [len(output)]))
            for name, outputs in record.get("variants", {}).items()
        }
        return cls(output, record.get("fitted"), record["columns"], variants, record["chosen"])


class Predictor(Protocol):
    def __call__(self, study: Study, fold: Fold, responses: Responses | None, pooled: bool) -> Prediction:
        """Fit to the fold's training rows. If folds are `pooled`, the result must have `fitted`."""


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The predictions of all the folds, in the order of the plan's rows."""

    folds: list[Prediction]
    pooled: bool = False

    @cached_property
    def output(self) -> np.ndarray:
        return np.concatenate([fold.centred() if self.pooled else fold.output for fold in self.folds], -2)

    @cached_property
    def columns(self) -> Columns:
        return {
            name: np.concatenate([fold.columns[name] for fold in self.folds])
            for name in self.folds[0].columns
        }

    def variant(self, name: str, otherwise: str | None = None) -> "HeldOut":
        """That form of the predictor. In a fold that lacks it, the form `otherwise` stands in."""
        folds = [fold.variants.get(name) or fold.variants[otherwise or name] for fold in self.folds]
        return HeldOut(folds, self.pooled)


def cross_predict(
    predictor: Predictor,
    study: Study,
    plan: Plan,
    values: Responses | None = None,
    step: Step | None = None,
    verbose: bool | int = False,
) -> HeldOut:
    """Fit `predictor` in each fold: to the study's outcomes, or to each of a batch of permuted `values`.

    `step` is given each fold's work, so that it can store the result or read it back.
    """

    def predicted(fold: Fold) -> Prediction:
        return predictor(study.filled_from(fold.train), fold, values, plan.pooled)

    def recorded(fold: Fold) -> Record:
        return predicted(fold).to_record()

    folds = (
        plan.folds
        if values is None
        else track(plan.folds, f"Folds of {len(values.values)} responses", verbose)
    )
    if step is None:
        return HeldOut([predicted(fold) for fold in folds], plan.pooled)
    records = (step(fold, partial(recorded, fold)) for fold in folds)
    return HeldOut([Prediction.from_record(record, study.outcome) for record in records], plan.pooled)
