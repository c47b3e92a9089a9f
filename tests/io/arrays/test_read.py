import pickle
import sys
import zipfile
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pandas as pd
import pytest
import rdata
import scipy.io
import scipy.sparse
import torch
import xarray

from tensorreg import memory_budget
from tensorreg.io import list_contents, read_array, read_table
from tests.io.r_files import write_r

INPUTS = Path(__file__).parents[1] / "inputs"
X = np.arange(24.0).reshape(4, 3, 2)
Y = np.array([1.0, 2.0, 2.0, 1.0])


def write_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file[f"study/{name}"] = array


def write_mat73(path, **arrays):
    """MATLAB's layout: a 512-byte header, reversed axes, and cells as references."""
    with h5py.File(path, "w", userblock_size=512) as file:

        def put(name, value):
            if isinstance(value, list):
                cells = [[put(f"#refs#/{name}{i}", cell).ref] for i, cell in enumerate(value)]
                node, kind = file.create_dataset(name, data=cells, dtype=h5py.ref_dtype), "cell"
            elif isinstance(value, str):
                node, kind = file.create_dataset(name, data=np.array([[ord(c)] for c in value], "u2")), "char"
            else:
                node, kind = file.create_dataset(name, data=np.atleast_2d(value).T), "double"
            node.attrs["MATLAB_class"] = np.bytes_(kind)
            return node

        for name, value in arrays.items():
            put(name, value)


def cell(values):
    array = np.empty(len(values), dtype=object)
    array[:] = list(values)
    return array


WRITERS = {
    "a.npz": np.savez_compressed,
    "a.pt": lambda path, **arrays: torch.save({k: torch.tensor(v) for k, v in arrays.items()}, path),
    "a.h5": write_hdf5,
    "a.mat": lambda path, **arrays: scipy.io.savemat(path, arrays),
    "struct.mat": lambda path, **arrays: scipy.io.savemat(path, {"study": arrays}),
    "v73.mat": write_mat73,
    "a.RData": lambda path, **arrays: rdata.write_rda(path, arrays),
    "a.rds": lambda path, **arrays: rdata.write_rds(path, arrays),
}


@pytest.mark.parametrize("name", WRITERS)
def test_keys_choose_and_a_wrong_or_missing_one_lists_the_contents(name, tmp_path):
    WRITERS[name](path := tmp_path / name, M=X, score=Y)
    np.testing.assert_array_equal(read_array(path, "M").values, X, strict=True)
    np.testing.assert_array_equal(read_array(path, "M", sample_axis=-1), np.moveaxis(X, -1, 0))
    for key in (None, "wrong"):
        with pytest.raises(ValueError, match=r"M \(4 × 3 × 2, float64\), .*score \("):
            read_array(path, key)


@pytest.mark.parametrize("name", [*WRITERS, "a.npy"])
def test_a_truncated_file_is_named(name, tmp_path):
    WRITERS.get(name, lambda path, M: np.save(path, M))(path := tmp_path / name, M=X)
    np.testing.assert_array_equal(read_array(path), X)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(ValueError, match=f"{name} is damaged"):
        read_array(path)


def test_npy_stays_on_disk_in_its_dtype(tmp_path):
    np.save(tmp_path / "a.npy", X.astype(np.float16))
    values = read_array(tmp_path / "a.npy", sample_axis=2).values
    assert (type(values), values.dtype, values.shape) == (np.memmap, np.float16, (2, 4, 3))


@pytest.mark.parametrize("name", ["a.h5", "v73.mat"])
def test_large_hdf5_arrays_in_one_piece_stay_on_disk(name, tmp_path):
    WRITERS[name](tmp_path / name, M=X)
    with memory_budget(100):
        values = read_array(tmp_path / name).values
    assert isinstance(values, np.memmap)
    np.testing.assert_array_equal(values, X)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.rds", lambda path: rdata.write_rds(path, list(X))),
        (
            "a.pt",
            lambda path: torch.save(list(torch.tensor(X, dtype=torch.bfloat16, requires_grad=True)), path),
        ),
        ("a.mat", lambda path: scipy.io.savemat(path, {"M": cell(X)})),
        (
            "sparse.mat",
            lambda path: scipy.io.savemat(path, {"M": cell([scipy.sparse.csc_array(x) for x in X])}),
        ),
        ("v73.mat", lambda path: write_mat73(path, M=list(X))),
    ],
)
def test_a_list_of_matrices_is_an_array_of_samples(name, write, tmp_path):
    write(tmp_path / name)
    np.testing.assert_array_equal(read_array(tmp_path / name), X)


def test_matlab_keeps_axes_of_length_one_and_reads_cells_of_text(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"M": X[:, :1], "names": cell(["ab", "c"])})
    write_mat73(tmp_path / "b.mat", M=X[:, :1], names=["ab", "c"])
    for name in ("a.mat", "b.mat"):
        contents = list_contents(tmp_path / name)
        assert (contents["M"], contents["names"]) == ("4 × 1 × 2, float64", "2, text")


def test_r_lists_by_name_or_position_with_tables_and_missing_integers(tmp_path):
    counts = np.ma.masked_equal(X.astype(np.int32), 5)
    table = pd.DataFrame({"id": ["a", "b"], "sex": pd.Categorical(["M", "F"])}, index=pd.RangeIndex(1, 3))
    path = tmp_path / "a.rda"
    table = table.astype(
        dict.fromkeys(table.select_dtypes("str"), "string[python]")
    )  # rdata cannot write Arrow's
    rdata.write_rda(path, {"study": [table, counts], "named": {"s1": X[0], "s2": X[1]}})
    for key in ("study/2", "study[[2]]", "study.2", "2"):
        np.testing.assert_array_equal(read_array(path, key), np.where(X == 5, np.nan, X))
    assert read_array(path, "named").labels[0].tolist() == ["s1", "s2"]
    np.testing.assert_array_equal(read_array(path, "named$s2"), X[1])
    np.testing.assert_equal(read_table(path).to_dict("list"), {"id": ["a", "b"], "sex": ["M", "F"]})


def test_names_of_modes_and_labels_as_r_wrote_them():
    path = rdata.TESTDATA_PATH / "generated" / "test_full_named_matrix__xdr__version_3.rds"
    if not path.exists():
        pytest.skip("this release of rdata lacks its example files")
    array, reference = read_array(path), rdata.read_rds(path)
    assert array.names == list(reference.dims)
    np.testing.assert_equal(array.labels, [reference[name].values for name in reference.dims])
    np.testing.assert_array_equal(array, reference)


def test_one_odd_matrix_in_a_list_is_named(tmp_path):
    rdata.write_rds(tmp_path / "a.rds", {"scans": [*X, *X, X[0, :2]]})
    with pytest.raises(ValueError, match="scans/9 is 2 × 2, but scans/1 is 3 × 2"):
        read_array(tmp_path / "a.rds")


def test_flattened_samples_fold_in_the_order_of_their_language(tmp_path):
    np.save(tmp_path / "a.npy", X.reshape(4, 6))
    scipy.io.savemat(tmp_path / "a.mat", {"M": np.array([x.ravel(order="F") for x in X])})
    for name in ("a.npy", "a.mat"):
        np.testing.assert_array_equal(read_array(tmp_path / name, shape=(3, 2)), X)
    with pytest.raises(ValueError, match="6 entries"):
        read_array(tmp_path / "a.npy", shape=(2, 2))
    with pytest.raises(ValueError, match="sample_axis=2 is not an axis of the 4 × 6"):
        read_array(tmp_path / "a.npy", sample_axis=2)


def test_a_series_of_volumes_keeps_its_space(tmp_path):
    nibabel.save(nibabel.Nifti1Image(X.reshape(2, 3, 2, 2), np.diag([2.0, 2, 2, 1])), tmp_path / "a.nii.gz")
    assert read_array(tmp_path / "a.nii.gz", sample_axis=-1).space.shape == (2, 3, 2)
    assert read_array(tmp_path / "a.nii.gz").space is None


def test_objects_are_never_unpickled(tmp_path):
    objects = cell([{"a": 1}, None])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", M=objects)
    torch.save(pickle.PickleError(), tmp_path / "a.pt")
    for name in ("a.npy", "a.npz", "a.pt"):
        with pytest.raises(ValueError, match="pickle"):
            read_array(tmp_path / name)


def test_an_array_that_cannot_fit_is_refused_from_its_header(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("M", (10**6, 10**6), "f4", chunks=True)
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("M.npy", "w") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f4", "fortran_order": False, "shape": (10**6, 10**6)}
        )
    for name in ("a.h5", "a.npz"):
        with pytest.raises(ValueError, match="would take 4 TB"):
            read_array(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("a.h5", "h5py", "hdf5"),
        ("a.rds", "rdata", "r"),
        ("a.nii", "nibabel", "images"),
        ("a.png", "PIL.Image", "images"),
        ("a.xlsx", "openpyxl", "excel"),
    ],
)
def test_a_missing_extra_gives_the_install_command(name, module, extra, tmp_path, monkeypatch):
    (tmp_path / name).write_bytes(b"data")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf'pip install "\.\[{extra}\]"'):
        read_array(tmp_path / name)


def test_files_from_matlab_and_r_themselves(data_dir):
    with h5py.File(path := data_dir / "formats" / "mat73_testfile14.mat") as file:
        np.testing.assert_array_equal(read_array(path).values, file["data"][()].T, strict=True)
    assert read_array(path).values.shape == (3, 1, 4, 2)
    assert read_array(data_dir / "formats" / "tongue.RDS").values.shape == (41, 78, 7)
    assert read_table(data_dir / "formats" / "tongue.RDS", "mode1")["subject"][0] == "09K95A"
    reference = rdata.read_rda(data_dir / "amino.rda")["amino"]
    amino = read_array(data_dir / "amino.rda")
    np.testing.assert_array_equal(amino, reference)
    np.testing.assert_array_equal(amino.labels[2], reference["dim_2"])


def test_integer64_is_read_as_integers():
    expected = read_table(INPUTS / "reads.expected.csv")
    pd.testing.assert_frame_equal(read_table(INPUTS / "reads.integer64.rds"), expected)
    np.testing.assert_equal(expected.reads.tolist(), [3e9, 5e9, np.nan])


def test_integer64_in_an_array_keeps_signs_and_every_digit(tmp_path):
    for integers, expected in [([-5, 2**62 + 1], [-5, 2**62 + 1]), ([0, -(2**63)], [0, np.nan])]:
        write_r(tmp_path / "a.rds", np.array(integers).view(np.float64), **{"class": ["integer64"]})
        np.testing.assert_array_equal(read_array(tmp_path / "a.rds").values, np.array(expected), strict=True)


def test_members_of_a_list_are_matched_by_the_names_of_their_axes(tmp_path):
    first = xarray.DataArray(X[0, :2], {"gene": ["a", "b"], "time": ["0", "6"]})
    write_r(tmp_path / "a.rds", [first, first.T[::-1]])
    np.testing.assert_array_equal(read_array(tmp_path / "a.rds"), [first, first])


def test_hdf5_dimension_scales_give_names_and_labels(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["M"], file["subject"], file["month"] = X, ["d", "c", "b", "a"], [0.0, 1.5, 24]
        for axis, name in enumerate(["subject", "month"]):
            file[name].make_scale()
            file["M"].dims[axis].attach_scale(file[name])
        file["M"].dims[2].label = "side"
    array = read_array(tmp_path / "a.h5")
    assert array.names == ["subject", "month", "side"]
    np.testing.assert_equal(array.labels, [list("dcba"), ["0", "1.5", "24"], None])
