"""Tables in Parquet, SPSS and Stata files, by pandas."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from tensorreg.io.contents import TOO_LARGE, Item, held_table
from tensorreg.io.files import check_memory, reading, require, suffix_of
from tensorreg.io.labelled import LabelledArray
from tensorreg.io.tables.columns import VALUE_LABELS, Table
from tensorreg.labels.names import as_labels, as_text, is_id_name, is_index_name, listing, repeated


def open_frame(path: Path) -> Item:
    check_memory(str(path), [path.stat().st_size], np.uint8, TOO_LARGE)
    if suffix_of(path) in (".parquet", ".pq"):
        require("pyarrow", "tables")
        with reading(path, "a Parquet file"):
            return held_table(pd.read_parquet(path))
    if suffix_of(path) == ".dta":
        with reading(path, "a Stata file"), warnings.catch_warnings(action="ignore"):
            coded = pd.read_stata(path, convert_categoricals=False)
            named = pd.read_stata(path, order_categoricals=False)
    else:
        require("pyreadstat", "tables")
        with reading(path, "an SPSS file"):
            coded, named = (pd.read_spss(path, convert_categoricals=flag) for flag in (False, True))
    # Labels make categories only where every value has one. A scale may name just its two ends.
    codes = {}
    for name, column in named.items():
        if isinstance(column.dtype, pd.CategoricalDtype) and all(
            isinstance(own, str) for own in column.dropna()
        ):
            lowest = coded[name].groupby(column, observed=True).min().sort_values()
            is_ordinal = named.attrs.get("variable_measure", {}).get(name) == "ordinal"
            if pd.api.types.is_numeric_dtype(lowest):
                codes[name] = {as_text(label): float(code) for label, code in lowest.items()}
            coded[name] = column.cat.set_categories(lowest.index.tolist(), ordered=is_ordinal)
    coded.attrs = {VALUE_LABELS: codes}
    return held_table(coded)


def as_matrix(table: Table) -> LabelledArray:
    """A row for each sample, labelled by the table's column of ids if it has one."""
    columns = [own for own in table.columns if not (is_index_name(own.name) and own.is_numeric())]
    ids = [own for own in columns if is_id_name(own.name) or not own.is_numeric()]
    if len(ids) > 1 or len(ids) == len(columns) or (ids and repeated(ids[0].text())):
        raise ValueError(
            f"To be the samples, {table.source} must hold numbers and at most one column of distinct ids; it "
            f"has {listing(own.name for own in ids)}."
        )
    numbers = [own for own in columns if own not in ids]
    return LabelledArray(
        np.column_stack([own.numbers() for own in numbers]),
        [ids[0].name if ids and is_id_name(ids[0].name) else None, None],
        [ids[0].text() if ids else None, as_labels(own.name for own in numbers)],
    )
