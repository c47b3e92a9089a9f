import json
import signal
import socket

import numpy as np
import pandas as pd
import pytest

import tensorreg
from tests.cluster.commands import command, make_fit, troubled, with_file_limit
from tests.processes import exit_codes, group


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    fit = make_fit(folder)
    command(*fit, f"hydra.run.dir={folder}/run")
    return fit, folder / "run"


def files(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*"))


def assert_same_results(folder, expected):
    assert files(folder) == files(expected)
    for name in ("predictions.csv", "factors.csv"):
        assert (folder / name).read_bytes() == (expected / name).read_bytes()
    ours, theirs = (json.loads((each / "metrics.json").read_text()) for each in (folder, expected))
    assert all(ours[key] == theirs[key] for key in ("scores", "chosen", "warnings"))
    np.testing.assert_array_equal(
        *(tensorreg.load(each / "model.safetensors").coef_ for each in (folder, expected))
    )


def test_a_run_killed_again_and_again_ends_as_an_uninterrupted_one(uninterrupted, tmp_path, capsys):
    fit, expected = uninterrupted
    run, written = [*fit, "checkpoint_seconds=0", f"hydra.run.dir={tmp_path}"], {}
    moments = [("run.json", 1), (".checkpoint", 5), (".npz", 1), ("2.checkpoint", 4), ("predictions.csv", 1)]
    for ending, count in moments:
        assert exit_codes(troubled, run, "kill", ending, count) == [-signal.SIGKILL]
        assert bool(list(tmp_path.glob("units/[!.]*.checkpoint"))) == ending.endswith(("point", "npz"))
        written = {path: path.stat().st_mtime_ns for path in tmp_path.glob("units/[!.]*.npz")} | written
    np.save(tmp_path.parent / "other.npy", np.arange(41.0))
    for change in ("seed=1", f"data.y={tmp_path.parent}/other.npy"):
        with pytest.raises(SystemExit, match="1"):
            command(*run, change)
        assert "holds a run with other settings" in capsys.readouterr().err
    command(*run)
    assert_same_results(tmp_path, expected)
    assert len(written) == 5 and all(path.stat().st_mtime_ns == time for path, time in written.items())


def test_a_full_disk_is_an_error_and_loses_nothing(uninterrupted, tmp_path):
    fit, expected = uninterrupted
    run = [*fit, "checkpoint_seconds=0", f"hydra.run.dir={tmp_path}"]
    assert exit_codes(troubled, run, "full", ".checkpoint", 4) == [1]
    saved = (tmp_path / "units" / "model.checkpoint").read_bytes()
    assert exit_codes(with_file_limit, run, len(saved) // 2) == [1]
    assert (tmp_path / "units" / "model.checkpoint").read_bytes() == saved
    assert "model.checkpoint" in json.loads((tmp_path / "run.json").read_text())["error"]
    command(*run)
    assert_same_results(tmp_path, expected)


def test_data_changed_in_place_is_refused(tmp_path, capsys):
    run = [*make_fit(tmp_path), f"hydra.run.dir={tmp_path}/run"]
    assert exit_codes(troubled, run, "kill", ".npz", 2) == [-signal.SIGKILL]
    np.load(tmp_path / "X.npy", mmap_mode="r+")[20, 2, 1] += 1e-6
    with pytest.raises(SystemExit, match="1"):
        command(*run)
    assert "other data (X changed)" in capsys.readouterr().err


def torchrun(size):
    with socket.create_server(("127.0.0.1", 0)) as free:
        meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1])}
    return [each | meeting for each in group(size)]


def test_a_group_whose_writer_is_killed_ends_and_resumes_in_one_folder(uninterrupted, tmp_path):
    fit, expected = uninterrupted
    run = [*fit, "checkpoint_seconds=0", f"hydra.run.dir={tmp_path}/${{oc.env:RANK}}"]
    codes = exit_codes(troubled, run, "kill", "1.checkpoint", 4, environments=torchrun(3))
    assert codes == [-signal.SIGKILL, 1, 1]
    assert exit_codes(command, *run, environments=torchrun(2)) == [0, 0]
    assert [path.name for path in tmp_path.iterdir()] == ["0"] and files(tmp_path / "0") == files(expected)
    ours, theirs = (
        pd.read_csv(each / "predictions.csv")["prediction"] for each in (tmp_path / "0", expected)
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-6)


def test_a_model_that_cannot_shard_says_so(tmp_path):
    run = ["model=surf", f"hydra.run.dir={tmp_path}"]
    assert exit_codes(command, *run, environments=torchrun(2)) == [1, 1]
    assert "cannot shard" in json.loads((tmp_path / "run.json").read_text())["error"]
