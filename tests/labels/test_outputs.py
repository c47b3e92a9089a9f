"""Predictions for input on a GPU stay there, and scikit-learn's scorers read them all the same."""

import io

import numpy as np
import pytest
import torch
from sklearn.base import is_classifier
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score

import tensorreg as tr
from tensorreg.labels.outputs import ReadableTensor
from tests.kernels.simulated import simulated_gpu

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

SHORT = {"n_init": 1, "max_iter": 1}
X = np.random.default_rng(0).normal(size=(30, 3, 2))
Y = X[:, 0, 0] + 0.5 * np.random.default_rng(1).normal(size=30)


@pytest.mark.parametrize(
    ("model", "scoring"),
    [
        (tr.TensorGLM(**SHORT), ["r2"]),
        (tr.TensorLogisticRegression(alpha=0.01, **SHORT), ["accuracy", "roc_auc", "neg_log_loss"]),
        (tr.MultiwayDWD(**SHORT), ["accuracy", "roc_auc"]),
        (tr.TensorRidgeClassifier(["independent"] * 2, alpha=1.0), ["accuracy", "roc_auc", "neg_log_loss"]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_search_scores_as_on_the_host(model, scoring):
    def scores(X):
        y = Y > 0 if is_classifier(model) else Y
        search = GridSearchCV(model, {}, scoring=scoring, refit=False, cv=2, error_score="raise").fit(X, y)
        return [search.cv_results_[f"mean_test_{name}"] for name in scoring]

    expected = scores(X)
    with simulated_gpu():
        np.testing.assert_allclose(scores(torch.tensor(X).cuda()), expected)


def test_the_default_score_takes_y_on_the_device_too():
    model = tr.TensorGLM(**SHORT)
    expected = cross_val_score(model, X, Y, cv=KFold(2))
    with simulated_gpu():
        tensors = torch.tensor(X).cuda(), torch.tensor(Y).cuda()
        np.testing.assert_allclose(cross_val_score(model, *tensors, cv=KFold(2)), expected)


def test_predictions_are_tensors_on_the_inputs_device():
    model = tr.TensorGLM(**SHORT).fit(X, Y)
    assert type(model.predict(torch.tensor(X))) is torch.Tensor
    with simulated_gpu():
        predicted = model.predict(torch.tensor(X).cuda())
        assert predicted.is_cuda and (predicted + torch.ones(30, device="cuda")).is_cuda
        np.testing.assert_allclose(np.asarray(predicted[2:]), model.predict(X)[2:])


def test_what_is_computed_from_a_prediction_is_a_plain_tensor():
    predicted = torch.arange(3.0).as_subclass(ReadableTensor)
    error = (predicted - 1).square().mean()
    assert type(error) is torch.Tensor
    assert f"{error:.2f} {predicted[1]:.1f}" == "0.67 1.0"


def test_a_saved_prediction_loads_without_the_library():
    torch.save(torch.arange(3.0).as_subclass(ReadableTensor), file := io.BytesIO())
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert type(loaded) is torch.Tensor and loaded.tolist() == [0, 1, 2]
