import os
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from sklearn.base import BaseEstimator

import tensorreg
from scripts.check_gpu import __main__ as check_gpu
from scripts.check_gpu import timing
from scripts.check_gpu.fits import FITS, Fit
from scripts.check_gpu.jobs import JOBS
from scripts.check_gpu.rows import Row, Verdict
from tests.kernels.simulated import simulated_gpu

ROOT = Path(__file__).parents[2]


@pytest.fixture
def check(monkeypatch, capsys):
    """Runs the command on tiny data and a simulated GPU, and returns its exit code and output."""
    monkeypatch.setitem(FITS, "parafac", replace(FITS["parafac"], shape=(8, 8, 8)))
    monkeypatch.setitem(JOBS, "job/ridge-brains", replace(JOBS["job/ridge-brains"], shape=(30, 4, 3)))
    monkeypatch.setattr(timing.Timer, "activity", lambda self, run: (0.5, 1234))  # a real card's profiler
    monkeypatch.setattr(timing, "_SETTLE", 0)

    def check(*words):
        with simulated_gpu():
            code = check_gpu.main(["--workers", "0", "--repeats", "0", "--threads", "1", *words])
        return code, capsys.readouterr().out

    return check


def test_fits_that_agree_pass(check):
    code, output = check("fit/parafac-float*", "torch/second-gpu")
    assert (code, output.count("the same    agrees")) == (0, 2)
    assert "needs a second GPU  skipped" in output
    assert output.startswith("```text\n") and output.endswith("Rows: 1 skipped, 2 agrees.\n```\n")


def test_a_job_is_timed_beside_the_cpu_and_its_peer(check):
    code, output = check("job/ridge-brains")
    assert code == 0 and "500 ms     1,234" in output and "agrees" in output
    assert "one Gram matrix" in output and "Over 1 jobs the median gain" in output


def test_a_job_keeps_its_times_where_profiling_is_refused(check, monkeypatch):
    monkeypatch.setattr(timing.Timer, "activity", mock.Mock(side_effect=RuntimeError("no CUPTI")))
    code, output = check("job/ridge-brains")
    assert code == 0 and "no CUPTI" in output and "Over 1 jobs the median gain" in output


def test_a_slow_cpu_side_is_skipped_or_given(check):
    skipped = check("job/ridge-brains", "--quick")[1]
    assert "not compared" in skipped and "median gain" not in skipped
    given = check("job/ridge-brains", "--cpu-seconds", "job/ridge-brains=9000")[1]
    assert "was given" in given and "0 are slower" in given


def warn():
    warnings.warn("It fell back.", stacklevel=1)
    return 1.0


@pytest.mark.parametrize(
    ("result", "code", "phrases"),
    [
        (lambda: 1.005, 1, {"  agrees": 1, "  DIFFERS": 1}),  # within float32's tolerance only
        (lambda: np.nan, 1, {"  DIFFERS": 2}),
        (lambda: 1 / 0, 1, {"ZeroDivisionError: division by zero": 2}),
        (warn, 0, {"UserWarning: It fell back.": 2}),
    ],
)
def test_a_wrong_failing_or_warning_fit_is_reported(check, monkeypatch, result, code, phrases):
    monkeypatch.setattr(Fit, "run", lambda self, dtype, device: 1.0 if device == "cpu" else result())
    status, output = check("fit/parafac-float*")
    assert status == code
    assert {phrase: output.count(phrase) for phrase in phrases} == phrases


def test_the_closing_line_has_the_median_gain_and_the_slower_jobs():
    rows = [Row("", Verdict.AGREES, gain) for gain in (0.5, 3.0, 40.0, None)]
    assert check_gpu.closing_line(rows).endswith("3 jobs the median gain is 3.0×; 1 are slower than the CPU.")


def test_busy_time_counts_overlapping_work_once():
    assert timing.covered([(20, 25), (0, 10), (2, 4), (8, 12)]) == 17


def test_an_unknown_row_and_a_missing_gpu_are_named_in_one_line(monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert (check_gpu.main([]), check_gpu.main(["jobs"])) == (2, 2)
    no_gpu, no_row = capsys.readouterr().err.splitlines()
    assert no_gpu.startswith("There is no GPU to check.") and no_row.startswith("No row is called 'jobs'")


def test_the_script_starts_the_given_python_and_installs_nothing():
    environment = os.environ | {"PYTHON": "echo"}
    done = subprocess.run(
        [ROOT / "scripts/check-gpu", "job"], env=environment, capture_output=True, text=True
    )
    assert (done.stdout, done.stderr) == ("-m scripts.check_gpu job\n", "")


def test_the_cuda_tests_collect_without_the_optional_readers(tmp_path):
    (tmp_path / "conftest.py").write_text("from tests.optional import pytest_make_collect_report")
    (tmp_path / "test_reader.py").write_text("import a_reader_that_is_absent")
    (tmp_path / "test_card.py").write_text("import pytest\n@pytest.mark.cuda\ndef test_card(): pass")
    environment = os.environ | {"PYTHONPATH": str(ROOT), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}

    def exit_code(*words):
        command = [sys.executable, "-m", "pytest", *words]
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True).returncode

    assert (exit_code("-m", "cuda"), exit_code()) == (pytest.ExitCode.OK, pytest.ExitCode.INTERRUPTED)


def test_every_estimator_has_a_fit():
    public = [getattr(tensorreg, name) for name in tensorreg.__all__]
    estimators = {each for each in public if isinstance(each, type) and issubclass(each, BaseEstimator)}
    assert {type(fit.model) for fit in FITS.values()} == estimators


@pytest.mark.parametrize("name", FITS)
def test_every_fit_finds_something(name):
    fit = FITS[name]
    assert replace(fit, shape=(60, *[8] * (len(fit.shape) - 1))).run("float32", "cpu").any()
