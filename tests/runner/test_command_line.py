import inspect
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hydra.utils import get_class
from omegaconf import OmegaConf

import tensorreg
from experiments import job
from experiments.run import config_folder
from tests.runner.command import BARE, QUICK, arrays, attempt, run, signal

MODELS = sorted(path.stem for path in (config_folder() / "model").glob("*.yaml"))


def test_help_answers_without_torch():
    code = (
        "import sys; from experiments.run import main; sys.argv = ['tensorreg', '--help']\n"
        "try: main()\nfinally: print('heavy:', sorted({'torch', 'sklearn', 'pandas'} & set(sys.modules)))"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, cwd=Path(__file__).parents[2]
    )
    assert done.returncode == 0, done.stderr
    assert f"model: {', '.join(MODELS)}\n" in done.stdout
    assert "heavy: []" in done.stdout


@pytest.mark.parametrize("name", QUICK)
def test_a_model_config_lists_every_argument_at_its_default(name):
    config = OmegaConf.to_container(OmegaConf.load(config_folder() / "model" / f"{name}.yaml"))
    parameters = inspect.signature(get_class(config.pop("_target_"))).parameters
    expected = json.loads(json.dumps({key: each.default for key, each in parameters.items()}))
    expected |= {"device": "${device}", "random_state": "${seed}"}
    if name in ("glm", "logistic", "dwd"):  # new runs tune the scaling, and the classes keep their default
        expected["standardize"] = "auto"
    assert config == expected


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["model=svm"], f"There is no model=svm. Choose from {', '.join(MODELS)}."),
        (["model=glm", "model.rank=2"], "There is no key model.rank. Did you mean model.ranks?"),
        (["folds=3"], "Did you mean task.folds?"),
        (["data.x=X.npy"], "data=file"),
        (["data=file", "data.x=my scans (1)/X.npy"], "Cannot read the override"),
        (["model=glm,surf"], "--multirun"),
        (["--model", "glm"], "KEY=VALUE"),
        (["+model.depth=2"], "depth"),
        (["seed=${nothing}"], "nothing"),
        (["seed=-1"], "seed must be an integer"),
        (["task.folds=1"], "task.folds"),
        (["task.bootstrap=many"], "task.bootstrap"),
        (["model.penalty=lasso"], "penalty must be one of"),
        (["device=cuda:99"], "cuda:99"),
        (["data=file", "data.x=absent.npy", "data.y=absent.npy"], "absent.npy"),
        (["task=predict"], "checkpoint="),
        (["task=predict", "checkpoint=absent.safetensors"], "absent.safetensors"),
        (["checkpoint=out"], "task=predict"),
    ],
)
def test_a_mistake_is_one_line(tmp_path, words, cause):
    result = attempt(tmp_path, *words)
    assert result.status == 1
    [line] = result.err.splitlines()
    assert line.startswith("error: ") and cause in line


@pytest.mark.parametrize(
    ("model", "y", "cause"),
    [
        ("logistic", np.linspace(0, 1, 12), "use model=glm or model=surf"),
        ("surf", np.array(list("abc") * 4), "use model=logistic or model=dwd"),
        ("dwd", np.ones(12), "nothing to learn"),
        ("dwd", np.arange(12) == 0, "task.folds=0"),
    ],
)
def test_a_target_that_does_not_suit_is_explained(tmp_path, model, y, cause):
    result = attempt(tmp_path / "out", f"model={model}", *arrays(tmp_path, signal(12)[0], y))
    assert result.status == 1 and cause in result.err


def test_flags_may_stand_among_the_overrides():
    shown = run(None, "model=surf", "--cfg", "job", "model.max_rank=7").out
    assert "SURFRegressor" in shown and "max_rank: 7" in shown


def test_a_fault_of_ours_keeps_its_traceback(tmp_path, monkeypatch):
    monkeypatch.setitem(job.TASKS, "fit", "operator:truediv")
    with pytest.raises(TypeError):
        attempt(tmp_path)


def test_runs_started_in_one_second_get_folders_of_their_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folders = []
    monkeypatch.setattr(job, "resolve_name", lambda name: lambda cfg, folder: folders.append(folder))
    run(None), run(None)
    assert [folder.parts[-3] for folder in folders] == ["outputs", "outputs"]
    assert len({folder.name.rpartition("-")[2] for folder in folders}) == 2


def test_a_run_never_overwrites_another(tmp_path):
    X, y = signal()
    words = [*QUICK["glm"], *BARE, *arrays(tmp_path, X, y)]
    assert attempt(tmp_path / "out", *words, "model.penalty=typo").status == 1  # leaves the folder free
    first = run(tmp_path / "out", *words)
    files = first.files()
    assert "already finished" in run(first.folder, *words).out
    assert "seed was 0 and is 1" in attempt(first.folder, *words, "seed=1").err
    assert attempt(first.folder, "task=predict", f"checkpoint={first.folder}", *words[-3:]).status == 1
    arrays(tmp_path, X, -y)
    assert "other data" in attempt(first.folder, *words).err
    assert first.files() == files


def test_a_runs_own_config_repeats_it_and_takes_overrides(tmp_path):
    first = run(tmp_path / "first", "model=ridge", *BARE, *arrays(tmp_path, *signal()))
    own = ["--config-dir", str(first.folder), "--config-name", "config"]
    again = run(tmp_path / "again", *own)
    assert again.table("predictions").equals(first.table("predictions"))
    assert again.metrics["command"].endswith("--config-name config")
    other = run(tmp_path / "other", *own, "model=surf", "model.max_rank=1")
    assert (other.metrics["estimator"], other.metrics["data"]) == ("SURFRegressor", first.metrics["data"])
    assert "no config file" in attempt(None, "--config-dir", str(tmp_path), "--config-name", "config").err


@pytest.mark.parametrize("in_group", [False, True])
def test_an_own_model_config_needs_only_what_it_changes(tmp_path, in_group):
    (tmp_path / "model").mkdir()
    (tmp_path / "model/mine.yaml").write_text("_target_: tensorreg.TensorGLM\nrank: 2\n")
    (tmp_path / "study.yaml").write_text("model: {_target_: tensorreg.TensorGLM, rank: 2}\nseed: 5\n")
    words = ["model=mine"] if in_group else ["--config-name", "study"]
    result = run(
        tmp_path / "out", "--config-dir", str(tmp_path), *words, "seed=3", *BARE, *arrays(tmp_path, *signal())
    )
    model = tensorreg.load(result.folder / "model.safetensors")
    assert (model.rank, model.random_state) == (2, 3)
