"""R files with the attributes that rdata does not write by itself."""

import numpy as np
import pandas as pd
import rdata
import xarray
from rdata.conversion import convert_python_to_r_data, convert_python_to_r_object
from rdata.unparser import unparse_file


def write_r(path, value, **attributes):
    """`value` may be a vector with `attributes`, a DataFrame, a DataArray, or a list of DataArrays."""
    data = convert_python_to_r_data([0])
    unparse_file(
        path, rdata.parser.RData(data.versions, data.extra, _node(value, attributes)), file_type="rds"
    )


def _node(value, attributes=()):
    attributes = dict(attributes)
    if isinstance(value, list):
        node = convert_python_to_r_object([0] * len(value))
        node.value[:] = map(_node, value)
        return node
    if isinstance(value, pd.DataFrame):
        texts = {name: "string[python]" for name in value if value[name].dtype == "str"}  # not Arrow's
        node = convert_python_to_r_object(value.astype(texts))
        for i, (_, cells) in enumerate(value.items()):
            if cells.dtype == "category" and cells.cat.ordered:
                factor = {"levels": list(cells.cat.categories), "class": ["ordered", "factor"]}
                node.value[i] = _node(np.int32(cells.cat.codes + 1), factor)
        return node
    if isinstance(value, xarray.DataArray):
        dimnames = {name: value[name].values for name in value.dims}
        value, attributes = value.values.ravel("F"), {"dim": np.int32(value.shape), "dimnames": dimnames}
    node = convert_python_to_r_object(value)
    if attributes:
        named = {name: own if isinstance(own, dict) else np.asarray(own) for name, own in attributes.items()}
        node.attributes = convert_python_to_r_data(named, file_type="rda").object
        node.info.attributes, node.info.object = True, "class" in attributes
    return node
