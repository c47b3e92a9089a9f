"""What the third release computed and stored must still be computed, and still open."""

import json
import pickle
import re
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

import tensorreg
from tests.released import scenarios

STORED = Path(__file__).parent / "v3"
# Solvers that stop at a tolerance end a little apart on processors that round differently.
TOLERANCE = 2e-3
# The ensemble now weighs its views within groups, each at its best confidence, and leaves out weak ones. That
# changes the blend in these scenarios, and nothing else. Their stored models still answer as they did.
REWEIGHED = {
    "fit ensemble-numbers plain",
    "fit ensemble-classes full",
    *(
        f"{title} arrays-{kind} {design}"
        for title in ("fit", "evaluate")
        for kind in ("numbers", "two")
        for design in scenarios.DESIGNS
    ),
}
OF_THE_BLEND = ("predict", "decision_function", "interval", "blend", "score")

pytestmark = pytest.mark.filterwarnings("ignore")


@cache
def frozen():
    return json.loads((STORED / "answers.json").read_text())


def stems(pattern):
    return sorted(path.stem for path in STORED.glob(pattern))


def assert_same_answers(found, expected, tolerance):
    for key, values in expected.items():
        if key.startswith("scores of") and key != "scores of sites":
            # The release's standard errors follow its scores. They were too small, and have been corrected.
            values = values[: len(found[key])]
        values = np.asarray(values)
        if values.dtype.kind == "f":
            scale = np.nanmax(np.abs(values), initial=0)
            np.testing.assert_allclose(found[key], values, rtol=0, atol=tolerance * scale, err_msg=key)
        else:
            assert found[key] == values.tolist(), key


def without_warnings(answers):
    return {key: values for key, values in answers.items() if key != "warnings"}


@pytest.mark.parametrize("scenario", scenarios.SCENARIOS)
def test_results_and_warnings_are_those_of_the_release(scenario):
    found = scenarios.recorded(scenario)
    if scenario.startswith("entries"):
        # The release did not say that a finding within groups is not about their population.
        found["warnings"] = [text for text in found["warnings"] if "not about the population" not in text]
    # Nor did it name copies within one group, or the subjects whose prediction intervals are too narrow.
    found["warnings"] = [
        text for text in found["warnings"] if not re.search("within one group|too narrow", text)
    ]
    # The verdict has since gained sharper tests.
    expected = {key: values for key, values in frozen()[scenario].items() if key != "verdict"}
    if scenario in REWEIGHED:
        expected = {key: expected[key] for key in expected if not key.startswith(OF_THE_BLEND)}
    assert_same_answers(found, expected, TOLERANCE)


@pytest.mark.parametrize("name", stems("models/*.safetensors"))
def test_a_stored_or_pickled_model_answers_as_it_did(name, tmp_path):
    stored = tensorreg.load(STORED / "models" / f"{name}.safetensors")
    pickled = pickle.loads((STORED / "models" / f"{name}.pickle").read_bytes())
    tensorreg.save(pickled, tmp_path / "again")
    for model in (stored, pickled, tensorreg.load(tmp_path / "again")):
        found = scenarios.as_json(scenarios.answers_of_model(model, name, "full"))
        assert_same_answers(found, without_warnings(frozen()[f"fit {name} full"]), 1e-7)
        assert repr(clone(model)) == repr(scenarios.PAIRS[name]())


@pytest.mark.parametrize("name", stems("evaluations/*.pickle"))
def test_a_pickled_evaluation_answers_as_it_did(name):
    result = pickle.loads((STORED / "evaluations" / f"{name}.pickle").read_bytes())
    for each in (result, pickle.loads(pickle.dumps(result))):
        found = scenarios.as_json(scenarios.answers_of_evaluation(each))
        expected = without_warnings(frozen()[f"evaluate {name} full"])
        if "no better than" in expected["verdict"]:  # which it said too even where a gain was not ruled out
            expected["verdict"] = found["verdict"] if "not shown" in found["verdict"] else expected["verdict"]
        assert_same_answers(found, expected, 1e-7)
    assert "The covariates (age, site=b, site=c) were not penalised." in result.methods
    assert result.to_dict()["scores"] == result.scores


@pytest.mark.parametrize("name", ["ridge-survival", "arrays-two"])
def test_a_pickled_evaluation_writes_its_report(name, tmp_path):
    result = pickle.loads((STORED / "evaluations" / f"{name}.pickle").read_bytes())
    result.report(tmp_path / "report.html")
    assert result.answer["verdict"] in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("name", scenarios.INTERRUPTED)
def test_an_interrupted_fit_resumes(name, tmp_path):
    compute = scenarios.INTERRUPTED[name]
    whole, writes = scenarios.checkpointed(compute, tmp_path / "fresh")
    path = shutil.copy(STORED / "checkpoints" / f"{name}.safetensors", tmp_path)
    resumed, remaining = scenarios.checkpointed(compute, path)
    assert remaining < writes
    assert whole.any()
    np.testing.assert_allclose(resumed, whole, atol=TOLERANCE * np.abs(whole).max())
