"""The worked examples run as the page prints them, and find what it says."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from tests.runner.command import Result, run

PAGE = (Path(__file__).parents[2] / "docs" / "examples.md").read_text(encoding="utf-8")


@pytest.fixture
def follow(request, tmp_path, monkeypatch):
    """Run the code of the section on a file, and give each command's result."""
    monkeypatch.chdir(tmp_path)

    def section(name, is_public=True):
        if is_public:
            source = request.getfixturevalue("data_dir") / name
            if not source.exists():
                pytest.skip(f"{name} is not in TENSORREG_DATA")
            (tmp_path / (name := source.name)).symlink_to(source)
        [text], results = [part for part in PAGE.split("\n## ") if name in part], []
        for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.M | re.S):
            if language == "py":
                exec(code, {})
                continue
            program, *words = shlex.split(code.replace("\\\n", ""))
            assert program == "tensorreg"
            done = run(None, *words)
            results.append(Result(0, done.out, done.err, tmp_path / words[-1].partition("=")[2]))
        return results

    return section


def test_connectomes(follow):
    [blend] = follow("HCP.rda")
    record = blend.metrics
    assert (record["answer"]["score"], record["answer"]["covariates_score"]) == pytest.approx(
        (0.76, 0.68), abs=0.03
    )
    assert record["answer"]["better_than_covariates"] and record["answer"]["association_pvalue"] < 0.01
    assert record["blend"]["ridge"] > 0.5 and 0.55 < record["summary_fidelity"] < 0.75
    assert not blend.table("stability")["stable"].any()
    pattern = np.load(blend.folder / "pattern.npy")
    assert pattern[:34, 34:].mean() < -2 * abs(pattern[:34, :34].mean())


def test_a_time_course_with_missed_visits(follow):
    [result] = follow("IFNB_Data.rda")
    record, answer = result.metrics, result.metrics["answer"]
    assert answer["score"] == pytest.approx(0.9, abs=0.02) and "cannot be told apart" in result.page
    assert (
        record["missing"]["filled_share"] == pytest.approx(36 / 371) and "9.7% of the entries" in result.page
    )
    assert record["missing"]["pattern_pvalue"] > 0.05 and not record["warnings"]
    assert record["priors"][0] == "smooth over about 5 steps" and record["summary_fidelity"] > 0.98
    months = result.table("factors").query("component == 1 and mode == 'month'")["value"]
    assert months.min() > 0.6 * months.max()


def test_eeg(follow):
    [result] = follow("motor-epo.fif", is_public=False)
    assert result.metrics["answer"]["score"] > 0.9
    assert any("<image" in path.read_text() for path in result.folder.glob("figures/component_patterns*"))
    assert float(re.search(r"Linear model alone: ([\d.]+\d)", result.page)[1]) < 0.6


def test_survival(follow):
    answer = follow("labs.csv", is_public=False)[0].metrics["answer"]
    assert answer["score"] == pytest.approx(0.75, abs=0.03) and answer["covariates_score"] < 0.6
    assert answer["better_than_covariates"]


def test_spectra(follow):
    [result] = follow("tensors/dorrit.npz")
    table, ranks = result.table("factors"), result.table("ranks").set_index("rank")
    assert result.metrics["answer"]["verdict"].startswith("4 components replicate")
    assert (
        ranks["core_consistency"][4] > 99 > 0 > ranks["core_consistency"][5] and ranks["split_half"][4] > 0.99
    )
    assert result.table("samples")["set_aside"].sum() == 3
    peaks = table.loc[table.groupby(["mode", "component"])["value"].idxmax()].groupby("mode")["label"]
    assert peaks.get_group("emission").astype(float).tolist() == pytest.approx([361, 317, 331, 283], abs=2)
