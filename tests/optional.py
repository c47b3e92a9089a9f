"""Lets `pytest -m cuda` run on a GPU machine that lacks the optional readers and the other tests' tools."""

import pytest

_OURS = ("tensorreg", "experiments", "hydra_plugins", "scripts", "tests")


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    """Under that marker alone, skip a module that imports an absent library. Any other run fails on it."""
    report = yield
    if report.failed and collector.config.option.markexpr == "cuda":
        cause = report.call.excinfo.value.__cause__
        if isinstance(cause, ModuleNotFoundError) and cause.name.partition(".")[0] not in _OURS:
            report.outcome = "skipped"
            report.longrepr = (str(collector.path), 0, f"Skipped: needs {cause.name}")
    return report
