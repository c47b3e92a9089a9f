"""Any estimator in every window, one fit after another."""

from dataclasses import dataclass, replace

import numpy as np

from tensorreg.evaluation.along.windows import Windows
from tensorreg.inference.any_estimator import Estimator
from tensorreg.inference.outer.folds import Fold
from tensorreg.inference.outer.predict import Prediction, Responses
from tensorreg.inference.outer.predictors import permuted
from tensorreg.inference.outer.studies import applied, fit_rows, held_for
from tensorreg.labels.outputs import to_numpy
from tensorreg.outcomes.classes import without_unseen
from tensorreg.samples.mapped import whole
from tensorreg.study.arrays import Array
from tensorreg.study.study import SINGLE, Study


@dataclass(frozen=True, eq=False)
class RefitsAlong:
    """Its outputs are those of `BatchedRidge`."""

    estimator: Estimator
    windows: Windows
    generalizes: bool = False

    def __call__(self, study: Study, fold: Fold, responses: Responses | None, pooled: bool) -> Prediction:
        assert responses is not None
        X = to_numpy(whole(study.arrays[SINGLE].on()))
        study = replace(study, only_predicts=True)

        def window(members: np.ndarray) -> Study:
            # A window of one entry has no such mode, unless that is the samples' only one.
            index = members[0] if self.windows.widest == 1 and X.ndim > 2 else members
            return held_for(self.estimator, study.with_array(Array(X.take(index, self.windows.axis))))

        def output(model: Estimator, part: Study, rows: np.ndarray) -> np.ndarray:
            return study.outcome.output(study.outcome.columns(*applied(model, part, fold.train, rows)))

        parts = [window(members) for members in self.windows.members]
        outputs = []
        levels = []
        for values, weights in zip(*responses):
            for part in parts:
                model = fit_rows(self.estimator, permuted(part, values, weights), fold.train)
                tested = parts if self.generalizes else [part]
                outputs += [output(model, each, fold.test) for each in tested]
                if pooled:
                    fitted = output(model, part, fold.train)
                    levels += [without_unseen(fitted).mean(0)] * len(tested)
        count = len(responses.values)
        stacked = np.stack(outputs).reshape(count, -1, *outputs[0].shape).swapaxes(1, 2)
        return Prediction(stacked.reshape(count, len(fold.test), -1), np.reshape(levels, (count, 1, -1)))
