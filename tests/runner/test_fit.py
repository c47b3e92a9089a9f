import shlex
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import tensorly
from sklearn import metrics

import tensorreg
from tensorreg.report.scans import scan_map
from tests.runner.command import BARE, QUICK, arrays, attempt, run, signal

UNREPORTED = ["task.bootstrap=0", "task.report=false"]
SHORT = ["task.folds=3", "task.bootstrap=10", "task.stability=false"]


@pytest.fixture(scope="module", params=["glm", "surf", "logistic", "dwd"])
def fitted(request, tmp_path_factory):
    folder, (X, y) = tmp_path_factory.mktemp(request.param), signal()
    if request.param in ("logistic", "dwd"):
        y = np.where(y > 0, "ill", "well")
    words = arrays(folder, X, y)
    return run(folder / "out", *QUICK[request.param], *SHORT, *words), X, y, words


def test_scores_follow_from_the_held_out_predictions(fitted):
    result, _, y, _ = fitted
    table, record = result.table("predictions"), result.metrics
    assert table["sample"].tolist() == [str(row) for row in range(60)]
    assert table["observed"].tolist() == pytest.approx(y.tolist()) and sorted(set(table["fold"])) == [1, 2, 3]
    name, score = ("r2", metrics.r2_score) if y.dtype.kind == "f" else ("accuracy", metrics.accuracy_score)
    assert record["scores"][name] == pytest.approx(score(y, table["prediction"]))
    assert record["baseline"]["scores"][name] == pytest.approx(score(y, table["baseline"]))
    assert record["scores"][name] > max(0.85, record["baseline"]["scores"][name])
    assert f"{record['scores'][name]:.3f}" in result.out and f"{record['scores'][name]:.3f}" in result.page
    assert record["seed"] == 0 and record["device"] == "cpu" and record["seconds"] > 0
    assert record["versions"]["tensorreg"] == tensorreg.__version__


def test_a_fold_is_predicted_by_a_model_tuned_without_it(fitted):
    result, X, y, _ = fitted
    table, stored = result.table("predictions"), tensorreg.load(result.folder / "model.safetensors")
    held = (table["fold"] == 2).to_numpy()
    again = type(stored)(**stored.get_params()).fit(X[~held], y[~held])
    column, method = ("score", again.decision_function) if "score" in table else ("prediction", again.predict)
    np.testing.assert_allclose(table[column][held], method(X[held]), atol=1e-8)


def test_factors_rebuild_the_model(fitted):
    result = fitted[0]
    table, model = result.table("factors"), tensorreg.load(result.folder / "model.safetensors")
    factors = [
        rows.pivot(index="index", columns="component", values="value").to_numpy()
        for _, rows in table.groupby("mode")
    ]
    rebuilt = tensorly.cp_to_tensor(
        (table.groupby("component")["component_weight"].first().to_numpy(), factors)
    )
    np.testing.assert_allclose(rebuilt, tensorly.cp_to_tensor((model.weights_, model.factors_)), atol=1e-10)
    leader = table.query("component == 1 and mode == 'mode 1' and index == 1").iloc[0]
    assert 0 < leader["lower"] < leader["upper"] and leader["frequency"] == 1


def test_predict_gives_the_stored_models_predictions(fitted, tmp_path):
    result, new = fitted[0], signal(7, seed=1)[0]
    applied = run(tmp_path / "out", "task=predict", f"checkpoint={result.folder}", *arrays(tmp_path, new))
    expected = tensorreg.load(result.folder / "model.safetensors").predict(new)
    written = pd.read_csv(applied.folder / "predictions.csv", dtype=str)["prediction"]
    assert written.tolist() == expected.astype(str).tolist()
    assert applied.metrics["scores"] == {}


def test_the_reported_command_repeats_the_run(tmp_path):
    words = [*QUICK["glm"], "task.folds=2", *UNREPORTED, "seed=3", *arrays(tmp_path, *signal())]
    first = run(tmp_path / "first", *words, "model.ranks=[1, 2]", "task.repeats=2", "task.baseline=false")
    second = run(tmp_path / "second", *shlex.split(first.metrics["command"])[3:])
    table = first.table("predictions")
    pd.testing.assert_frame_equal(table, second.table("predictions"))
    assert table["repeat"].tolist() == [1] * 60 + [2] * 60
    assert table["fold"][:60].tolist() != table["fold"][60:].tolist()
    assert first.metrics["baseline"]["skipped"] == "task.baseline=false"


def test_groups_stay_within_one_fold_so_that_twins_do_not_leak(tmp_path, rng):
    X, y = np.repeat(rng.standard_normal((30, 12, 10)), 3, 0), np.repeat(rng.standard_normal(30), 3)
    subjects = pd.DataFrame({"score": y, "person": np.repeat([f"p{number}" for number in range(30)], 3)})
    words = [*QUICK["surf"], *UNREPORTED, *arrays(tmp_path, X, subjects), "data.target=score"]
    result = run(tmp_path / "out", *words, "data.groups=person")
    assert (result.table("predictions").groupby("group")["fold"].nunique() == 1).all()
    # Without the groups, the ridge model recalls a twin and explains nearly everything.
    assert result.metrics["baseline"]["scores"]["r2"] < 0.2 and result.metrics["scores"]["r2"] < 0.2


def test_covariates_weights_and_offset_reach_a_poisson_model(tmp_path, rng):
    X, age, exposure = signal(150)[0], rng.standard_normal(150), rng.uniform(0, 2, 150)
    count = rng.poisson(np.exp(1 + 0.5 * X[:, 1, 2] + 0.4 * age + exposure))
    weight = np.r_[0, np.ones(149)]
    count[0] = 10**6
    subjects = pd.DataFrame({"count": count, "age": age, "exposure": exposure, "weight": weight})
    data = [*arrays(tmp_path, X, subjects), "data.target=count", "data.weights=weight"]
    columns = ["data.covariates=[age]", "data.offset=exposure", "model.family=poisson"]
    result = run(tmp_path / "out", *QUICK["glm"], "task.folds=2", *UNREPORTED, *data, *columns)
    assert tensorreg.load(result.folder / "model.safetensors").covariate_coef_ == pytest.approx(
        [0.4], abs=0.06
    )
    assert result.metrics["baseline"]["name"] == "flat poisson ridge"
    assert (
        result.metrics["scores"]["deviance_explained"]
        > result.metrics["baseline"]["scores"]["deviance_explained"]
        > 0.6
    )
    applied = run(tmp_path / "new", "task=predict", f"checkpoint={result.folder}", *data)
    assert applied.metrics["scores"]["deviance_explained"] > 0.8


def test_a_class_of_one_sample_among_many(tmp_path):
    X, y = signal()
    labels = np.where(y > 0, "high", "low")
    labels[0] = "odd"
    result = run(tmp_path / "out", *QUICK["logistic"], *SHORT, *arrays(tmp_path, X, labels))
    table = result.table("predictions")
    assert table["probability_odd"][0] == 0  # its fold's model has never seen the class
    np.testing.assert_allclose(table.filter(like="probability_").sum(axis=1), 1)
    assert set(result.table("factors")["class"]) <= {"high", "low", "odd"}
    assert result.metrics["scores"]["accuracy"] > 0.75


def test_a_regression_takes_two_named_classes_as_0_and_1(tmp_path):
    X, y = signal()
    words = arrays(tmp_path, X, np.where(y > 0, "b", "a"))
    result = run(tmp_path / "out", *QUICK["surf"], *BARE, *words)
    assert "'a' and 'b' as 0 and 1" in result.err and result.metrics["scores"] == {}
    applied = run(tmp_path / "new", "task=predict", f"checkpoint={result.folder}", *words)
    assert applied.metrics["scores"]["accuracy"] > 0.9
    refused = attempt(
        tmp_path / "no", "task=predict", f"checkpoint={result.folder}", *arrays(tmp_path, X[:, :3])
    )
    assert refused.status == 1 and "shape (6, 5), not (3, 5)" in refused.err


def test_an_empty_model_gets_a_report(tmp_path):
    result = run(tmp_path / "out", "model=surf", "model.l1=1e6", "task.folds=0", *arrays(tmp_path, *signal()))
    assert result.metrics["chosen"] == {"rank": 0, "l1": []}
    assert "no component" in result.page and result.table("factors").empty


def test_scans_give_a_map_in_their_own_space(tmp_path, rng):
    nibabel = pytest.importorskip("nibabel")
    affine, scans = np.diag([2.0, 2, 3, 1]), rng.standard_normal((40, 5, 4, 3)).astype(np.float32)
    for number, scan in enumerate(scans):
        nibabel.save(nibabel.Nifti1Image(scan, affine), tmp_path / f"s{number:02}.nii.gz")
    subjects = pd.DataFrame({"id": [f"s{number:02}" for number in range(40)], "score": 4 * scans[:, 3, 1, 2]})
    subjects[::-1].to_csv(tmp_path / "subjects.csv", index=False)
    data = [
        "data=images",
        f'data.x="{tmp_path}/*.nii.gz"',
        f"data.y={tmp_path}/subjects.csv",
        "data.id=id",
        "data.target=score",
    ]
    result = run(tmp_path / "out", *QUICK["glm"], *BARE, *data)
    pattern = nibabel.load(result.folder / "pattern.nii.gz")
    np.testing.assert_array_equal(pattern.affine, affine)
    assert np.unravel_index(pattern.get_fdata().argmax(), (5, 4, 3)) == (3, 1, 2)
    np.testing.assert_allclose(pattern.get_fdata(), np.load(result.folder / "pattern.npy"), rtol=1e-5)
    image = nibabel.load(result.folder / "coef.nii.gz")
    np.testing.assert_array_equal(image.affine, affine)
    assert image.shape == (5, 4, 3) and image.get_fdata()[3, 1, 2] == pytest.approx(4, abs=0.1)

    # The same scans, stored mirrored, are the same people.
    mirrored = tmp_path / "mirrored"
    mirrored.mkdir()
    for number in range(3):
        image = nibabel.load(tmp_path / f"s{number:02}.nii.gz").as_reoriented([[0, -1], [1, 1], [2, 1]])
        nibabel.save(image, mirrored / f"s{number:02}.nii.gz")
    new = ["data=images", f'data.x="{mirrored}/*.nii.gz"']
    applied = run(tmp_path / "new", "task=predict", f"checkpoint={result.folder}", *new)
    np.testing.assert_allclose(applied.table("predictions")["prediction"], subjects["score"][:3], atol=0.3)


def test_a_scan_is_drawn_upright_however_it_is_stored(rng):
    nibabel = pytest.importorskip("nibabel")
    volume = rng.random((5, 6, 7))
    volume[1, 2, 3] = 9
    image = nibabel.Nifti1Image(volume, np.diag([2.0, 2, 3, 1])).as_reoriented([[2, -1], [0, 1], [1, -1]])
    axes = scan_map(image.get_fdata(), image.get_fdata(), image.affine).axes
    panels = {ax.texts[0].get_text(): ax for ax in axes if ax.texts}
    assert {"x = 2 mm", "y = 4 mm", "z = 9 mm"} <= set(panels)
    np.testing.assert_allclose(panels["z = 9 mm"].images[0].get_array(), volume[:, :, 3].T, rtol=1e-6)


@pytest.mark.parametrize(
    ("words", "classes", "estimator"),
    [
        (["model=ridge"], True, "TensorRidgeClassifier"),
        (["model=ridge", "task.kind=numbers"], True, "TensorRidge"),
        (["model=auto"], False, "AutoTensorRegressor"),
    ],
)
def test_ridge_and_auto_follow_the_target_and_say_so(tmp_path, words, classes, estimator):
    X, y = signal()
    result = run(tmp_path / "out", *words, *BARE, *arrays(tmp_path, X, 1 * (y > 0) if classes else y))
    record, model = result.metrics, tensorreg.load(result.folder / "model.safetensors")
    assert record["estimator"] == estimator and record["target_kind"] in result.out
    assert (record["priors"], record["summary_fidelity"]) == (model.priors_, model.summary_fidelity_)
    np.testing.assert_array_equal(np.load(result.folder / "coef.npy"), model.coef_)


def test_labels_reach_every_fit_and_new_covariates_are_matched_by_name(tmp_path, rng):
    X, y = signal(40, (4, 3))
    people = pd.DataFrame(
        {"id": [f"p{n:02}" for n in range(40)], "age": rng.random(40), "bmi": rng.random(40)}
    )
    people["y"] = y + 5 * people["age"]
    cells = pd.MultiIndex.from_product(
        [people["id"], [0, 1, 6, 24], list("abc")], names=["id", "month", "gene"]
    )
    pd.DataFrame({"level": X.ravel()}, cells).reset_index().merge(people).to_csv(tmp_path / "long.csv")
    data = ["data=table", f"data.path={tmp_path}/long.csv", "data.sample=id", "data.value=level"]
    fit = ["data.modes=[month,gene]", "data.target=y", "data.covariates=[age,bmi]", "task.folds=2"]
    with mock.patch.object(
        tensorreg.TensorRidge, "fit", autospec=True, side_effect=tensorreg.TensorRidge.fit
    ) as spy:
        result = run(tmp_path / "out", "model=ridge", *UNREPORTED, *data, *fit)
    assert [call.kwargs["X"].labels[1].tolist() for call in spy.mock_calls] == [["0", "1", "6", "24"]] * 3
    model = tensorreg.load(result.folder / "model.safetensors")
    assert model.mode_names_ == ["month", "gene"] and list(model.covariate_names_) == ["age", "bmi"]
    tensorreg.save(model, tmp_path / "bare.safetensors")  # as from Python, without the run's own record
    swapped = ["data.modes=[gene,month]", "data.covariates=[bmi,age]"]
    applied = run(
        tmp_path / "new", "task=predict", f"checkpoint={tmp_path}/bare.safetensors", *data, *swapped
    )
    np.testing.assert_allclose(
        applied.table("predictions")["prediction"], model.predict(X, people[["age", "bmi"]])
    )


def test_a_choice_at_the_end_of_its_grid_is_said_once(tmp_path):
    words = ["model.alphas=[0.5,1.0]", "task.folds=2", *UNREPORTED, *arrays(tmp_path, *signal())]
    record = run(tmp_path / "out", *QUICK["glm"], *words).metrics
    assert record["grid_edges"] == {"alpha": "smallest"}
    assert ["smallest" in message for message in record["warnings"]] == [True]
