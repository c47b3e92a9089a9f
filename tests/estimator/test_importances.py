import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import tensorreg
from tensorreg.estimator.importances import mode_spreads, variance_shares
from tensorreg.samples import StreamedSamples
from tests.inference.problems import draw_classes


def two_effects(rng, n=150):
    """The first analyte carries 4/5 of the signal's variance, and the second 1/5."""
    X = rng.standard_normal((n, 4, 6))
    return X, 2 * X[:, 0, :2].sum(1) + X[:, 1, 3:5].sum(1) + 0.1 * rng.standard_normal(n)


def plain_shares(model, X):
    scaled = X if model.module_.scale is None else X * model.module_.scale.numpy()
    scores = np.einsum("nij,ir,jr,r->rn", scaled, *model.factors_[-2:], model.weights_)
    owners = model.factors_[0].argmax(0) if len(model.factors_) == 3 else np.zeros(len(scores))
    parts = [np.cov(own, scores[owners == owner].sum(0))[0, 1] for own, owner in zip(scores, owners)]
    return np.maximum(parts, 0) / np.maximum(parts, 0).sum()


@pytest.mark.parametrize(
    ("name", "options", "classes"),
    [
        ("TensorGLM", {"rank": 2, "alpha": 0.01, "standardize": True}, 0),
        ("SURFRegressor", {"max_rank": 2, "l1": 0.05}, 0),
        ("TensorRidge", {}, 0),
        ("AutoTensorRegressor", {"candidates": ["ridge", "focused"]}, 0),
        ("MultiwayDWD", {"rank": 2}, 2),
        ("TensorLogisticRegression", {"rank": 2, "alpha": 0.01}, 3),
        ("TensorRidgeClassifier", {}, 3),
    ],
)
def test_every_model_splits_the_variance_of_its_score(rng, name, options, classes):
    X, y = two_effects(rng)
    y = draw_classes(rng, 3 * X[:, :classes, 0]) if classes else y
    X = X * np.array([3, 1, 1, 1])[:, None] + 5
    model = getattr(tensorreg, name)(**options).fit(X, y)
    assert len(model.weights_) > 1
    assert_allclose(model.importances_, plain_shares(model, X), atol=1e-9)


def test_units_reorder_the_weights_but_change_no_component_of_a_summary(rng):
    X, y = two_effects(rng, 600)
    units = np.array([100, 1, 1, 0.01])[:, None]
    plain, scaled = (tensorreg.TensorRidge("independent", standardize=True).fit(X * u, y) for u in (1, units))
    assert scaled.importances_.argmax() > 0 == plain.importances_.argmax()
    assert_allclose(plain.importances_[:2], [0.8, 0.2], atol=0.05)
    order = np.argsort(-scaled.importances_)[:2]
    assert_allclose(scaled.importances_[order], plain.importances_[:2], atol=1e-6)
    ours, theirs = (np.einsum("r,ir,jr->rij", each.weights_, *each.factors_) for each in (scaled, plain))
    assert_allclose(ours[order] * units, theirs[:2], atol=1e-6)


def test_weights_count_as_copies_and_streaming_changes_nothing(rng, tmp_path):
    (X, y), counts = two_effects(rng), rng.integers(0, 3, 150)
    with tensorreg.memory_budget("64KB"):
        model = tensorreg.TensorGLM(2, alpha=0.01).fit(StreamedSamples(X), y, sample_weight=counts)
    assert_allclose(model.importances_, plain_shares(model, np.repeat(X, counts, 0)), atol=1e-9)
    tensorreg.save(model, tmp_path / "model.safetensors")
    assert_allclose(tensorreg.load(tmp_path / "model.safetensors").importances_, model.importances_)


def test_an_empty_model_has_none_and_a_cancelling_component_no_share(rng):
    assert tensorreg.TensorGLM(alpha=99).fit(*two_effects(rng)).importances_.shape == (0,)
    score = rng.standard_normal(20)
    assert_allclose(variance_shares(np.stack([2 * score, -score]), np.zeros(2, int), np.ones(20)), [1, 0])


def test_mode_spreads_recover_the_units_around_constant_entries(rng):
    units = [10 ** rng.uniform(-4, 4, size) for size in (5, 4, 3)]
    spread = np.einsum("i,j,k->ijk", *units)
    spread[0], spread[1, 2, 0] = 0, 0
    found = np.einsum("i,j,k->ijk", *mode_spreads(torch.from_numpy(spread)))
    assert_allclose(found[spread > 0], spread[spread > 0], rtol=1e-3)
    assert not found[0].any()
