from pathlib import Path

import nibabel
import numpy as np
import pytest
from nibabel.processing import resample_from_to

from experiments.data.file_ids import rows_of_files
from tensorreg import memory_budget

FIT = "images", "x=scans/*.nii y=subjects.csv id=subject target=age"


def write_scan(path, values):
    Path(path).parent.mkdir(exist_ok=True)
    nibabel.save(nibabel.Nifti1Image(values.astype(np.float32), np.eye(4)), path)


@pytest.fixture
def scans(load):
    """Every voxel of a scan holds its subject's age."""
    for number in (1, 2, 10):
        write_scan(f"scans/sub-{number}_T1.nii", np.full((4, 4, 2), 20 + number))
    Path("subjects.csv").write_text("subject,age\nsub-10,30\nsub-1,21\nsub-2,22\n")


@pytest.mark.parametrize(
    ("files", "ids", "rows"),
    [
        ("sub-1.nii sub-10.nii sub-11.nii", "sub-11 sub-1 sub-10", [1, 2, 0]),
        ("sub-2_ses-1_T1.nii sub-1_ses-1_T1.nii", "1 2", [1, 0]),
        ("scan007.png scan070.png", "070 007", [1, 0]),
        ("007.txt 012.txt", "12 7", [1, 0]),
        ("007.txt 07.txt 7.txt", "7 07 007", [2, 1, 0]),
        ("007.txt 8.txt", "7 07 8", [-1, 2]),
        ("S1.txt S2.txt", "s2 s1", [1, 0]),
        ("s1.txt s1_2.txt s1b.txt", "s1_2 s1", [1, 0, -1]),
        ("b/anat/T1.nii a/anat/T1.nii", "a b T1", [1, 0]),
        ("a.png b.png", "b.png a.png", [1, 0]),
        ("scans/b/T1.nii", "a b", [1]),
        ("sub-2_ses-1_T1.nii", "sub-1 sub-2", [1]),
        ("sub-1_run-2.nii sub-2_run-1.nii", "2 1", [1, 0]),
        ("sub-02_ses-1.nii sub-02_ses-2.nii sub-03_ses-1.nii", "1 2 3", [1, 1, 2]),
        ("sub-02/ses-1/T1.nii sub-02/ses-2/T1.nii", "sub-01 sub-02", [1, 1]),
        ("sub-1_ses-1.nii sub-1_ses-2.nii", "sub-1_ses-2 sub-1_ses-1", [1, 0]),
        ("ctl1.nii pat2.nii", "1 2", [-1, -1]),
    ],
)
def test_ids_are_found_whole_in_the_names(files, ids, rows):
    assert rows_of_files([Path(name) for name in files.split()], ids.split()).tolist() == rows


def test_files_meet_their_rows_by_id(scans, load):
    data = load(*FIT)
    assert data.sample_ids.tolist() == ["sub-1", "sub-2", "sub-10"]
    np.testing.assert_array_equal(data.X[:, 0, 0, 0], data.y)
    assert load("images", "x=scans y=subjects.csv target=age").sample_ids.tolist() == data.sample_ids.tolist()


def test_a_file_without_a_row_is_named(scans, load):
    write_scan("scans/sub-3_T1.nii", np.zeros((4, 4, 2)))
    with pytest.raises(ValueError, match=r"no id for '.*sub-3_T1\.nii'"):
        load(*FIT)
    with pytest.warns(UserWarning, match="sub-3_T1"):
        data = load(FIT[0], f"{FIT[1]} drop_incomplete=true")
    assert data.X[:, 0, 0, 0].tolist() == data.y.tolist() == [21, 22, 30]


def test_a_row_without_a_file_is_named(scans, load):
    Path("scans/sub-2_T1.nii").unlink()
    with pytest.warns(UserWarning, match="no sample .* 'sub-2'"):
        assert load(*FIT).y.tolist() == [21, 30]


def test_doubled_ids_are_named(scans, load):
    write_scan("scans/sub-2_T1_rescan.nii", np.zeros((4, 4, 2)))
    with pytest.raises(ValueError, match=r"more than one sample: 'sub-2' .*rescan"):
        load(*FIT)
    Path("subjects.csv").write_text("subject,age\nsub-1,30\nsub-1,21\n")
    with pytest.raises(ValueError, match="more than once: 'sub-1'"):
        load(*FIT)


def test_a_pattern_settles_names_that_hold_several_ids(load):
    write_scan("scans/sub-1_2.nii", np.full((2, 2, 2), 21))
    write_scan("scans/sub-2_1.nii", np.full((2, 2, 2), 22))
    Path("subjects.csv").write_text("subject,age\n2,22\n1,21\n")
    with pytest.raises(ValueError, match="several ids"):
        load(*FIT)
    assert load(FIT[0], FIT[1] + " \"id_pattern='sub-([0-9]+)'\"").y.tolist() == [21, 22]


def test_a_stack_beyond_the_budget_goes_to_disk(scans, load):
    with memory_budget(100):
        on_disk = load(*FIT).X
    assert Path(on_disk.filename).parent == Path("outputs/stacks").resolve()
    np.testing.assert_array_equal(on_disk, load(*FIT).X)


def test_new_scans_get_the_mask_and_downsampling_of_the_fit(scans, load, rng):
    write_scan("mask.nii", rng.random((4, 4, 2)) < 0.5)
    fit = load(FIT[0], f"{FIT[1]} mask=mask.nii downsample=2")
    Path("mask.nii").unlink()
    np.save("new.npy", np.full((1, 4, 4, 2), 21))
    np.testing.assert_array_equal(load("images", "x=scans", like=fit).X, fit.X)
    np.testing.assert_array_equal(load("images", "x=scans y=subjects.csv", like=fit).y, fit.y)
    np.testing.assert_array_equal(load("file", "x=new.npy", like=fit).X, fit.X[:1])
    with pytest.raises(ValueError, match="differs from the fit's"):
        load("images", "x=scans downsample=4", like=fit)


def test_the_ixi_scans(load, data_dir):
    folder = data_dir / "formats" / "ixi"
    overrides = f"x={folder} y={folder}/IXI_demog_n10.csv id=MRID target=Age"
    with pytest.warns(UserWarning, match="6 id.*IXI033-HH-1259"):
        with pytest.raises(ValueError, match=r"affine .*from \(-74\.66, .*data\.resample=true"):
            load("images", overrides)
        data = load("images", f"{overrides} resample=true")
    assert data.y.tolist() == [38.78, 46.71, 34.24, 24.28]
    peer = resample_from_to(nibabel.load(max(folder.glob("*.gz"))), (data.space.shape, data.space.affine), 1)
    inside = (slice(30, -30),) * 3
    np.testing.assert_allclose(data.X[3][inside], peer.get_fdata()[inside], rtol=1e-4, atol=1e-2)


@pytest.mark.parametrize("ids", [("sub-02", "sub-01"), ("02", "01"), ("2", "1")])
def test_a_subjects_scans_take_its_row_and_make_a_group(ids, load):
    for subject, session in [(1, 1), (1, 2), (2, 1)]:
        write_scan(f"scans/sub-0{subject}_ses-{session}_T1w.nii", np.full((2, 2, 2), 20 + subject))
    Path("participants.tsv").write_text("participant_id\tage\n{}\t22\n{}\t21\n".format(*ids))
    data = load("images", "x=scans y=participants.tsv")
    assert data.X[:, 0, 0, 0].tolist() == data.y.tolist() == [21, 21, 22]
    assert data.sample_ids.tolist() == ["sub-01_ses-1", "sub-01_ses-2", "sub-02_ses-1"]
    assert data.groups.tolist() == ["sub-01", "sub-01", "sub-02"]
    write_scan("scans/sub-02_ses-1_T2w.nii", np.zeros((2, 2, 2)))
    with pytest.raises(ValueError, match=r"more than one sample.*T2w"):
        load("images", "x=scans y=participants.tsv")


def test_groups_that_split_a_subject_are_warned_of(load):
    for session in (1, 2):
        write_scan(f"scans/sub-1_ses-{session}.nii", np.zeros((2, 2, 2)))
    Path("subjects.csv").write_text("subject,age,site\nsub-1_ses-1,20,A\nsub-1_ses-2,21,B\n")
    assert load(*FIT).groups.tolist() == ["sub-1", "sub-1"]
    with pytest.warns(UserWarning, match="scans of 'sub-1' in several groups"):
        load(FIT[0], f"{FIT[1]} groups=site")


@pytest.mark.parametrize("source", ["file sample_axis=-1", "file ", "images "])
def test_one_file_of_volumes_is_masked_and_downsampled_as_a_folder_is(source, scans, load, rng):
    write_scan("mask.nii", rng.random((4, 4, 2)) < 0.5)
    write_scan("all.nii.gz", np.broadcast_to([30, 21, 22], (4, 4, 2, 3)))
    folder = load(FIT[0], f"{FIT[1]} mask=mask.nii downsample=2")
    name, axis = source.split(" ")
    data = load(name, f"x=all.nii.gz {axis} y=subjects.csv id=subject mask=mask.nii downsample=2")
    np.testing.assert_array_equal(data.X, folder.X[[2, 0, 1]])
    assert (data.y.tolist(), data.coding["space"]) == ([30, 21, 22], folder.coding["space"])
    np.testing.assert_array_equal(load(name, f"x=all.nii.gz {axis}", like=folder).X, data.X)
