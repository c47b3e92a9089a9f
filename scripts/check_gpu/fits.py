"""A fit of every estimator. Together they reach every kernel."""

from dataclasses import dataclass

import numpy as np
from sklearn.base import BaseEstimator, clone

import tensorreg as tr
from scripts.check_gpu import data
from tensorreg.samples import StreamedSamples

_SMALL = (300, 24, 24)
_MATRICES = (1000, 64, 64)
_VOLUMES = (500, 32, 32, 32)
_TENSOR = (200, 200, 200)


@dataclass(frozen=True)
class Fit:
    model: BaseEstimator
    make_data: data.MakeData
    shape: data.Shape
    streamed: bool = False

    def run(self, dtype: str, device: str) -> np.ndarray:
        """The coefficient, or the reconstruction; of an ensemble, which has neither, its scores."""
        X, *y = self.make_data(self.shape)
        if isinstance(X, dict):
            arrays = {name: array.astype(dtype) for name, array in X.items()}
            fitted = clone(self.model).set_params(device=device).fit(arrays).reconstruct()
            return np.concatenate([array.ravel() for array in fitted.values()])
        X = X.astype(dtype, copy=False)
        held = StreamedSamples(X, device) if self.streamed and device != "cpu" else X
        model = clone(self.model).set_params(device=device).fit(held, *y)
        if hasattr(model, "views_"):
            return getattr(model, "decision_function", model.predict)(X)
        return model.coef_ if y else model.reconstruct()


FITS = {
    "ridge": Fit(tr.TensorRidge(), data.boxes, _MATRICES),
    "ridge-classes": Fit(tr.TensorRidgeClassifier(), data.box_classes, _SMALL),
    "auto": Fit(tr.AutoTensorRegressor(), data.boxes, _SMALL),
    "auto-classes": Fit(tr.AutoTensorClassifier(), data.box_classes, _SMALL),
    "ensemble": Fit(tr.TensorEnsembleRegressor(), data.boxes, _SMALL),
    "ensemble-classes": Fit(tr.TensorEnsembleClassifier(), data.box_classes, _SMALL),
    "survival": Fit(tr.AutoTensorSurvival(), data.box_survival, _SMALL),
    "glm": Fit(tr.TensorGLM(rank=2), data.boxes, _VOLUMES),
    "glm-streamed": Fit(tr.TensorGLM(rank=2), data.boxes, _VOLUMES, streamed=True),
    "glm-tuned": Fit(tr.TensorGLMCV(ranks=(2,), alphas=5), data.boxes, _MATRICES),
    "logistic-wide": Fit(tr.TensorLogisticRegression(alpha=0.02), data.box_classes, (200, 1000)),
    "logistic-tuned": Fit(
        tr.TensorLogisticRegressionCV(ranks=(1,), alphas=[0.01, 0.02]), data.box_classes, _SMALL
    ),
    "surf": Fit(tr.SURFRegressor(max_rank=2), data.boxes, _MATRICES),
    "dwd": Fit(tr.MultiwayDWD(l1=0.001), data.box_classes, _MATRICES),
    "dwd-tuned": Fit(tr.MultiwayDWDCV(l1s=[0.001, 0.01], l2s=[1.0], cv=3), data.box_classes, _SMALL),
    "parafac": Fit(tr.SparseCP(rank=2, alpha=1.0), data.noisy_boxes, _TENSOR),
    "parafac-tuned": Fit(tr.SparseCPCV(max_rank=3, alphas=5), data.noisy_boxes, (64, 64, 64)),
    "adamax": Fit(tr.SparseCP(rank=2, alpha=1.0, solver="adamax"), data.noisy_boxes, _TENSOR),
    "parafac-counts": Fit(tr.SparseCP(rank=2, loss="poisson"), data.box_counts, _TENSOR),
    "parafac-coupled": Fit(tr.SparseCP(rank=2), data.coupled_boxes, (64, 64, 64)),
    "parafac2": Fit(tr.PARAFAC2(rank=2), data.shifted_peaks, (20, 200, 64)),
    "tucker": Fit(tr.Tucker(ranks=2), data.gapped_boxes, (64, 64, 64)),
}
