"""The runner's test of the entries, and the atlases and meshes that it reads."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from omegaconf import DictConfig

from experiments.data import Dataset
from experiments.tasks.session import Session
from tensorreg.inference.clusters.neighbours import NODES, ORDERED
from tensorreg.inference.entries import EntryTest, Question, entries_of
from tensorreg.inference.permuting.regions import Regions
from tensorreg.io.arrays.read import TABLE_FILES, open_contents, open_table, read_array
from tensorreg.io.arrays.scans import NIFTI
from tensorreg.io.files import existing_file, reading, require, suffix_of
from tensorreg.io.tables.text import TextFormat
from tensorreg.study.arrays import Array
from tensorreg.study.matching import Data
from tensorreg.study.study import Study

if TYPE_CHECKING:
    from nibabel.spatialimages import SpatialImage

_TABLES = ("regions", "clusters")
# A row of a colour table, as FreeSurfer, AAL and ITK-SNAP's plain lists have them: a number and then a word.
_NUMBERED_WORD = re.compile(r"^[ \t]*(\d+) +([^\s\d,;]\S*)(?:[ \t]+\d+)+[ \t\r]*$", re.M)


def read_question(task: DictConfig, data: Dataset) -> Question:
    """With its files read, so that a wrong one is refused before any work."""
    if task.entry_test and data.arrays:
        raise ValueError("task.entry_test takes one array.")
    if not task.entry_test and (task.statistic != "max" or task.population):
        raise ValueError(
            "task.statistic and task.population are for a test of the entries; set task.entry_test=999."
        )
    if task.population and data.groups is None:
        raise ValueError("task.population needs data.groups, the subject of each sample.")
    question = Question(
        read_regions(task.regions, data),
        task.entry_test or Question.n_permutations,
        task.exchange,
        task.population,
        task.statistic,
        task.threshold,
        _read_neighbours(task.neighbours),
        None if task.region_names is None else read_region_names(str(task.region_names)),
        has_groups=data.groups is not None,
    )
    if question.regions is not None and not data.arrays:
        Regions.of(question.regions, Array(data.labelled()), question.region_names)
    return question


def run_entry_test(session: Session, study: Study, question: Question) -> EntryTest:
    def test() -> dict[str, Data]:
        result = vars(entries_of(study, question, session.seed))
        return result | {name: result[name].to_dict("list") for name in _TABLES if result[name] is not None}

    # Under the key "entries", earlier releases gave each entry the p-value of its region.
    stored = session.step("entries-v4", "test of the entries", test)
    tables = {name: pd.DataFrame(stored[name]) for name in _TABLES if stored[name] is not None}
    return replace(EntryTest(**stored), **tables, nodes=tuple(stored["nodes"]))


def networks_of(question: Question, study: Study) -> np.ndarray | None:
    if question.regions is None or study.is_dict:
        return None
    return Regions.of(question.regions, study.single_array("task.regions"), question.region_names).networks


def open_image(path: str) -> "SpatialImage":
    file = existing_file(str(path))
    with reading(file, "an image"):
        return require("nibabel", "images").load(file)


def read_regions(path: str | None, data: Dataset) -> Data:
    """An atlas as an image or an array, or a label for each index of a mode."""
    if path is None:
        return None
    if suffix_of(path) in NIFTI:
        if data.space is None or not (data.space.is_nifti or data.space.surface):
            raise ValueError("task.regions is an image, and that is for samples that are scans or surfaces.")
        return open_image(path)
    if suffix_of(path) not in TABLE_FILES:
        return np.squeeze(open_contents(path, TextFormat()).choose(None, ["array", "text"]).read().values)
    table = open_table(path, TextFormat())
    last = table.columns[-1]
    lacks_header = len(table) + 1 in data.X.shape[1:] and len(table) not in data.X.shape[1:]
    first = table.columns[0].text() if len(table.columns) > 1 and not lacks_header else None
    return pd.Series([last.name] * lacks_header + last.text().tolist(), first)


def read_region_names(path: str) -> dict[str, str]:
    """From a colour table, or from the first column of numbers and the first of words of any table."""
    if coloured := _NUMBERED_WORD.findall(existing_file(path).read_text("utf-8-sig", errors="replace")):
        return {str(int(number)): name for number, name in coloured}
    columns = open_table(path, TextFormat()).columns
    numbers = next((column for column in columns if column.is_numeric()), None)
    names = next((column for column in columns if not column.is_numeric()), None)
    if numbers is None or names is None:
        raise ValueError(
            f"task.region_names needs a column of the atlas's numbers and one of names, and {path} lacks one."
        )
    first_row = {numbers.name: names.name} if numbers.name.isdigit() else {}  # it has no header
    return first_row | dict(zip(numbers.text().tolist(), names.text().tolist()))


def _read_neighbours(given: Data) -> dict[Data, Data] | None:
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise ValueError(f"task.neighbours lists them by mode, as {{time:ordered}}; got {given}.")
    return {mode: _read_rule(rule) for mode, rule in given.items()}


def _read_rule(rule: str | Sequence[str] | None) -> Data:
    if rule is None or rule in (ORDERED, NODES):
        return rule
    if not isinstance(rule, str) or suffix_of(rule) == ".gii":
        return [open_image(path) for path in ([rule] if isinstance(rule, str) else rule)]
    matrix = read_array(rule)
    is_labelled = matrix.values.ndim == 2 and matrix.labels[1] is not None
    rows = matrix.labels[1] if is_labelled and matrix.labels[0] is None else matrix.labels[0]
    return pd.DataFrame(matrix.values, rows, matrix.labels[1]) if is_labelled else np.asarray(matrix.values)
