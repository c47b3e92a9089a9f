"""Every name of the API's table says what its arguments are, and has an example that runs."""

import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest

import tensorreg
from tensorreg.runtime.docstrings import entries

RESULTS = (
    "Evaluation",
    "AlongEvaluation",
    "WithinEvaluation",
    "GLMInference",
    "EntryTest",
)  # which only the library builds


def public_names():
    module = None
    for line in (
        (Path(__file__).parents[1] / "docs/api.md").read_text(encoding="utf-8").split("\n## ")[0].splitlines()
    ):
        if re.match(r"\| (`tensorreg.*?` )?\|", line):
            first, names = (re.findall(r"`([\w.]+)`", cell) for cell in line.split("|")[1:3])
            module = first[0] if first else module
            yield from (f"{module}.{name}" for name in names)


def test_the_table_has_every_top_level_name():
    listed = set(public_names())
    assert not [
        n
        for n in tensorreg.__all__
        if f"tensorreg.{n}" not in listed and not inspect.ismodule(getattr(tensorreg, n))
    ]


@pytest.mark.parametrize("path", public_names())
def test_a_public_name_is_documented_and_its_example_runs(path, tmp_path, monkeypatch, request):
    module, _, name = path.rpartition(".")
    target = getattr(import_module(module), name)
    if target.__module__.endswith("public_files"):
        request.getfixturevalue("data_dir")
    if name not in RESULTS and not name.endswith("Warning"):
        assert set(inspect.signature(target).parameters) <= {own for _, own in entries(target.__doc__)}
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        target.__doc__, dict(vars(inspect.getmodule(target))), path, None, 0
    )
    said = []
    assert example.examples and not doctest.DocTestRunner().run(example, out=said.append).failed, "".join(
        said
    )
