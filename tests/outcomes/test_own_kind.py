"""A kind of outcome that the library has never heard of needs no edit to it."""

from dataclasses import dataclass

import numpy as np
import pytest

import tensorreg
from tensorreg.outcomes.base import Outcome
from tensorreg.outcomes.fitting.readout import Calibration, Readout
from tensorreg.outcomes.fitting.working import Working
from tensorreg.outcomes.regression import fit_ridge
from tensorreg.outcomes.scores import mean
from tests.report.reading import Read


@dataclass(frozen=True, eq=False)
class InHertz(Readout):
    kind = "pitch"

    def predict(self, eta):
        return 2**eta


@dataclass(frozen=True, eq=False)
class Pitch(Outcome):
    """A frequency, whose errors count in octaves."""

    kind = "pitch"
    headline = "share_in_tune"

    @property
    def octaves(self):
        return np.log2(self.y)

    def describe(self):
        return f"pitches up to {self.y.max():.0f} Hz"

    def working(self, covariates, pilot=None):
        return Working(self.octaves, self.weights)

    def calibrate(self, score, known, covariates):
        design = np.column_stack([np.ones(len(score)), score, covariates])
        level, gain, *slopes = np.linalg.lstsq(design[known], self.octaves[known], rcond=None)[0]
        return Calibration(gain, level, np.array(slopes), InHertz())

    def statistic(self, values, weights, outputs, folds):
        return mean(np.abs(np.log2(values / outputs[..., 0])) < 0.25, weights)

    def without_x(self, design, values, weights, train):
        design = np.column_stack([np.ones(len(design)), design])
        coef = np.linalg.lstsq(design[train], np.log2(values[:, train]).T, rcond=None)[0]
        return 2 ** (design @ coef).T[..., None]

    def residuals(self, output, train=None):
        return self.octaves[:, None] - np.log2(output)

    def flat(self, designs, fixed, train):
        return 2 ** fit_ridge(designs, fixed, self.octaves, self.weights, train)


@pytest.fixture
def study(rng):
    X = rng.standard_normal((90, 4, 3))
    age = rng.standard_normal(90)
    hertz = 440 * 2 ** (X[:, 0, 0] + 0.3 * age + 0.1 * rng.standard_normal(90))
    return X, hertz, age


@pytest.mark.parametrize("name", ["TensorRidge", "AutoTensorRegressor", "TensorEnsembleRegressor"])
def test_the_models_fit_it_and_predict_in_its_units(study, name):
    X, hertz, age = study
    model = getattr(tensorreg, name)().fit(X[:60], Pitch(hertz[:60]), age[:60])
    assert np.median(np.abs(np.log2(model.predict(X[60:], age[60:]) / hertz[60:]))) < 0.12
    assert model.score(X[60:], Pitch(hertz[60:]), age[60:]) > 0.85


@pytest.mark.parametrize("model", [tensorreg.TensorRidge(), tensorreg.AutoTensorRegressor(cv=2)])
def test_it_is_evaluated_tested_and_reported(study, model, tmp_path):
    X, hertz, age = study
    count = 19 if isinstance(model, tensorreg.TensorRidge) else 0
    result = tensorreg.evaluate(model, X, Pitch(hertz), age, cv=3, n_permutations=count)
    assert result.scores["share_in_tune"] > 0.85 > 0.4 > result.answer["covariates_score"]
    assert result.answer["better_than_covariates"]
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert Read(page).row("Share in tune")
    assert "pitches up to" in page


def test_a_model_that_cannot_take_it_names_those_that_can(study):
    with pytest.raises(ValueError, match=r"TensorGLM takes .* another kind\. Use TensorRidge"):
        tensorreg.TensorGLM().fit(study[0], Pitch(study[1]))
