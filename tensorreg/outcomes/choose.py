"""Which kind of outcome a y is, and the one check that a model takes that kind."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np
from sklearn.utils.multiclass import check_classification_targets

from tensorreg.labels.columns import match_columns, read_numbers, read_table
from tensorreg.labels.labels import bare
from tensorreg.labels.names import as_text, listing
from tensorreg.outcomes.base import Outcome, read_vector
from tensorreg.outcomes.classes import Classes, ClassWeight
from tensorreg.outcomes.counts import POWERS, Counts
from tensorreg.outcomes.fitting.readout import LogOdds, OutcomeTable, Readout
from tensorreg.outcomes.numbers import Numbers
from tensorreg.outcomes.ordered import Ordered, Thresholds, read_grades
from tensorreg.outcomes.several import Several, outcome_names, read_outcomes
from tensorreg.outcomes.survival import Baseline, Survival, is_survival, read_survival

OTHER = "other"  # stands for every kind that is defined outside this package
# The kinds that are fitted through a working response of numbers, and are predicted as numbers.
QUANTITIES = ("numbers", "several", "survival", OTHER)

_REGRESSORS = "TensorRidge, AutoTensorRegressor or TensorEnsembleRegressor"
_CLASSIFIERS = "TensorRidgeClassifier, AutoTensorClassifier or TensorEnsembleClassifier"
_RUNNER = "model=ridge, model=auto or model=ensemble"
# What each kind is called in a refusal, and the models that take it.
_KINDS = {
    "numbers": ("one value per sample", f"{_REGRESSORS} ({_RUNNER})"),
    "classes": ("a class label, which is one value per sample", f"{_CLASSIFIERS} ({_RUNNER})"),
    "ordered": ("a grade, which is one value per sample", f"{_CLASSIFIERS} with ordinal=True ({_RUNNER})"),
    "several": ("several outcomes", f"{_REGRESSORS} ({_RUNNER})"),
    "survival": ("an event and time", f"{_REGRESSORS} ({_RUNNER}), or for a sparse model TensorGLMCV"),
    OTHER: ("an outcome of another kind", _REGRESSORS),
}
_MOST_CLASSES = 1000
# Every fitted attribute that a `Readout` can set.
READOUT_ATTRIBUTES = (
    *("readout_", "classes_", "thresholds_"),
    *("outcome_shape_", "outcome_names_", "event_times_", "baseline_"),
)


def readout_of(model: object) -> Readout:
    """The readout of a fitted model, from the attributes in which every release has kept it."""
    fitted = {name: getattr(model, name, None) for name in READOUT_ATTRIBUTES}
    if isinstance(fitted["readout_"], Readout):
        return fitted["readout_"]
    if fitted["baseline_"] is not None:
        return Baseline(np.asarray(fitted["event_times_"]), fitted["baseline_"])
    if fitted["outcome_shape_"]:
        return OutcomeTable(tuple(fitted["outcome_shape_"]), fitted["outcome_names_"])
    if fitted["thresholds_"] is not None:
        return Thresholds(np.asarray(fitted["classes_"]), fitted["thresholds_"])
    return Readout() if fitted["classes_"] is None else LogOdds(np.asarray(fitted["classes_"]))


def check_kind(model: str, kinds: tuple[str, ...], kind: str, shape: tuple[int, ...] = ()) -> None:
    """Refuse an outcome of this `kind` and `shape` unless it is among the `kinds` that the model takes."""
    if kind in kinds or (kind not in _KINDS and OTHER in kinds):
        return
    called, models = _KINDS.get(kind, _KINDS[OTHER])
    taken = _KINDS.get(kinds[0], _KINDS[OTHER])[0]
    size = f", of shape {shape}" if kind == "several" and shape else ""
    raise ValueError(f"{model} takes {taken}, but y holds {called}{size}. Use {models}.")


@dataclass(frozen=True)
class Expectation:
    """What a model says about the y that it is given."""

    model: str = "This model"
    kinds: tuple[str, ...] = QUANTITIES  # one column is read as the first of these
    family: str = "gaussian"
    link: str = "auto"
    class_weight: ClassWeight = None
    centred: bool = True  # whether the model has an intercept
    positive: object = None
    fitted: Readout | None = None  # brings the classes, or the outcomes' names, of a fitted model

    def kind_of(self, y: object) -> str:
        if isinstance(y, Outcome):
            return y.kind
        if is_survival(y):
            return "survival"
        if prod(shape_of(y)[1:]) > 1:
            return "survival" if self.kinds == ("survival",) and hasattr(y, "columns") else "several"
        return self.kinds[0] if self.kinds[0] in ("classes", "ordered") else "numbers"

    def read(self, y: object, weights: np.ndarray, offset: object = None) -> Outcome:
        """The checked outcome. The rows of y, the weights and the offset are in the same order."""
        kind = self.kind_of(y)
        check_kind(self.model, self.kinds, kind, shape_of(y))
        if kind == "classes":
            return self._read_classes(y, weights, offset)
        if self.positive is not None:
            predicted = "grades" if kind == "ordered" else "numbers"
            raise ValueError(f"positive names one of two classes, and this model predicts {predicted}.")
        if kind == "numbers":
            return self._read_numbers(y, weights, offset)
        if offset is not None:
            raise ValueError(f"A target of the kind {kind!r} takes no offset.")
        if isinstance(y, Outcome):
            return replace(y, weights=weights)
        if kind == "survival":
            return Survival.of(read_survival(y, alone="several" in self.kinds), weights)
        return self._read_several(y, weights) if kind == "several" else self._read_grades(y, weights)

    def read_offset(self, offset: object, count: int) -> np.ndarray:
        """The offset of new samples, which come without their outcomes."""
        if isinstance(self.fitted, LogOdds):
            return read_class_offset(offset, self.fitted.classes, count)
        if self.fitted is not None and self.fitted.kind == "survival":
            raise ValueError("A model of a time to an event takes no offset.")
        return read_numbers(offset, "offset", count)

    def _read_numbers(self, y: object, weights: np.ndarray, offset: object) -> Numbers:
        vector = read_vector(y)
        try:
            read_numbers(vector, "y", len(weights))
        except ValueError as error:
            advice = f" For class labels use {_CLASSIFIERS}." if vector.dtype.kind in "OUS" else ""
            raise ValueError(f"{error}{advice}") from None
        shift = None if offset is None else read_numbers(offset, "offset", len(weights))
        kind = Counts if self.family in POWERS else Numbers
        return kind(vector, weights, shift, self.family, self.link)

    def _read_classes(self, y: object, weights: np.ndarray, offset: object) -> Classes:
        labels = _read_labels(y)
        classes = np.unique(labels)
        if isinstance(self.fitted, LogOdds):
            known = self.fitted.classes
            classes = known if np.isin(labels, known).all() else np.union1d(known, classes)
        shift = None if offset is None else read_class_offset(offset, classes, len(weights))
        place = _later_class(y, classes) if self.positive is None else _place_of(self.positive, classes)
        return Classes(labels, weights, shift, place, self.class_weight, self.link, classes=classes)

    def _read_grades(self, y: object, weights: np.ndarray) -> Ordered:
        labels = _read_labels(y)
        grades = self.fitted.classes if isinstance(self.fitted, LogOdds) else read_grades(y, labels)
        if strangers := set(labels.tolist()) - set(grades.tolist()):
            raise ValueError(
                f"y has {listing(strangers)}, which is none of the model's grades {listing(grades)}."
            )
        return Ordered(labels, weights, class_weight=self.class_weight, classes=grades)

    def _read_several(self, y: object, weights: np.ndarray) -> Several:
        outcome_names(y)  # a name that is there twice is refused before the names are matched
        if isinstance(self.fitted, OutcomeTable):
            y = match_columns(y, self.fitted.names, "y")
            if prod(shape_of(y)[1:]) != prod(self.fitted.shape):
                raise ValueError(
                    f"{self.model} was fitted to outcomes of shape {self.fitted.shape}, and y has the shape "
                    f"{shape_of(y)}."
                )
        return Several(read_outcomes(y), weights, labels=outcome_names(y), centred=self.centred)


def shape_of(y: object) -> tuple[int, ...]:
    values = y.y if isinstance(y, Outcome) else bare(y)
    try:
        return tuple(values.shape if hasattr(values, "shape") else np.asarray(values).shape)
    except ValueError:
        raise ValueError("y must have the same number of values for every sample.") from None


def read_class_offset(offset: object, classes: np.ndarray, count: int) -> np.ndarray:
    """An offset of the log odds. Beyond two classes it has a column for each, in the order of the classes."""
    if len(classes) <= 2:
        return read_numbers(offset, "offset", count)
    table = read_table(match_columns(offset, classes, "offset", "y"), "offset", count)
    if table.shape != (count, len(classes)):
        raise ValueError(f"offset needs a column for each class, shape {(count, len(classes))}.")
    return table


def _read_labels(y: object) -> np.ndarray:
    labels = read_vector(y)
    try:
        check_classification_targets(labels)
    except ValueError as error:
        raise ValueError(f"{error} For a quantity use {_REGRESSORS}.") from None
    count = len(np.unique(labels))
    if count > _MOST_CLASSES:
        raise ValueError(
            f"y has {count:,} classes among {len(labels):,} samples, and a classifier takes at most "
            f"{_MOST_CLASSES:,}, as it fits an array for each. If y is a quantity, use a regressor; "
            "if it holds ids, pass it as groups. Otherwise merge classes."
        )
    return labels


def _later_class(y: object, classes: np.ndarray) -> int:
    """Of two classes, the one that a Categorical lists later, as value labels do; else the later sorted."""
    listed = [
        name for name in getattr(getattr(y, "dtype", None), "categories", ()) if name in classes.tolist()
    ]
    return classes.tolist().index(listed[1]) if len(listed) == len(classes) == 2 else 1


def _place_of(positive: object, classes: np.ndarray) -> int:
    names = [as_text(name) for name in classes.tolist()]
    lowered = [name.lower() for name in names]
    wanted = as_text(positive)
    if len(classes) != 2 or wanted.lower() not in lowered:
        raise ValueError(
            f"positive must be one of two classes; got {positive!r}, and y has {listing(classes)}."
        )
    return names.index(wanted) if wanted in names else lowered.index(wanted.lower())


def without_samples(readout: Readout) -> Outcome:
    """An outcome that only names the columns of a fitted model's predictions."""
    if isinstance(readout, LogOdds):
        kind = Ordered if isinstance(readout, Thresholds) else Classes
        return kind(np.empty(0), classes=readout.classes)
    if isinstance(readout, OutcomeTable):
        return Several(np.empty((0, *readout.shape)), labels=readout.names)
    return Numbers(np.empty(0))
