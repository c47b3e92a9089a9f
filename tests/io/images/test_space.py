"""Entries are matched by their place in space. nibabel makes the orientations."""

import itertools
import json
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import pytest
from nibabel import cifti2
from PIL import Image

import tensorreg
from tensorreg.io import read_array, read_images, write_nifti

INPUTS = Path(__file__).parents[1] / "inputs"
AFFINE = nibabel.affines.from_matvec(nibabel.eulerangles.euler2mat(0.1, 0.2) * [2, 2.5, 3], [-90, 7, 31])
SCANS = np.random.default_rng(0).normal(size=(3, 4, 6, 5)).astype(np.float32)
MASK = SCANS[0] > -0.5
AS_IS, MIRRORED, CYCLED = [[0, 1], [1, 1], [2, 1]], [[0, -1], [1, 1], [2, 1]], [[1, -1], [2, -1], [0, 1]]


@pytest.fixture
def write(tmp_path):
    numbers = itertools.count()

    def write(values, orientation=AS_IS, affine=AFFINE):
        image = nibabel.Nifti1Image(np.float32(values), affine).as_reoriented(np.array(orientation))
        nibabel.save(image, path := tmp_path / f"{next(numbers)}.nii")
        return path

    return write


def described(array):
    return json.loads(json.dumps(array.space.describe()))


def test_a_mirrored_scan_is_turned_wherever_it_stands():
    files = [INPUTS / "scan.stored_las.nii", INPUTS / "scan.expected.nii"]
    expected = nibabel.load(files[1])
    for own in (files, files[::-1]):
        array = read_images(own)
        np.testing.assert_array_equal(array, [expected.get_fdata()] * 2)
        np.testing.assert_array_equal(array.space.affine, expected.affine)


def test_every_orientation_is_turned_to_the_most_common_and_the_map_lies_there(write, tmp_path):
    turns = itertools.product(itertools.permutations(range(3)), itertools.product([1, -1], repeat=3))
    files = [write(SCANS[0], list(zip(*turn))) for turn in turns] + [write(SCANS[0], CYCLED)]
    array = read_images(files, mask=write(MASK, MIRRORED))
    np.testing.assert_array_equal(array, [nibabel.load(write(SCANS[0] * MASK, CYCLED)).get_fdata()] * 49)
    write_nifti(array.values[0], array.space, tmp_path / "map.nii")
    image = nibabel.as_closest_canonical(nibabel.load(tmp_path / "map.nii"))
    np.testing.assert_array_equal(image.get_fdata(), SCANS[0] * MASK)
    np.testing.assert_allclose(image.affine, AFFINE, atol=1e-4)


def test_a_shifted_scan_or_mask_is_refused_or_resampled_on_request(write):
    shifted = AFFINE @ nibabel.affines.from_matvec(np.eye(3), [0.5, 0, 0])
    files = [write(SCANS[0]), write(SCANS[1]), write(SCANS[2], MIRRORED, shifted)]
    with pytest.raises(ValueError, match=r"affine of .*2\.nii differs.*resample"):
        read_images(files)
    with pytest.raises(ValueError, match="affine of the mask"):
        read_images(files[:2], mask=write(MASK, AS_IS, shifted))
    values = read_images(files, resample=True).values
    np.testing.assert_array_equal(values[:2], SCANS[:2])
    np.testing.assert_allclose(values[2, 1:], (SCANS[2, 1:] + SCANS[2, :-1]) / 2, atol=1e-4)
    with pytest.raises(ValueError, match="does not overlap"):
        read_images([*files[:2], write(SCANS[2], AS_IS, np.eye(4))], resample=True)


@pytest.mark.parametrize("downsample", [1, [2, 2, 1]])
@pytest.mark.parametrize("is_prepared", [False, True])
def test_new_scans_come_into_the_space_of_a_fit(downsample, is_prepared, write):
    fit = read_images([write(scan) for scan in SCANS], mask=write(MASK), downsample=downsample)
    assert fit.in_space(described(fit)) is fit
    own = {"mask": write(MASK), "downsample": 1 if downsample == 1 else [1, 2, 2]} if is_prepared else {}
    new = read_images([write(scan, CYCLED) for scan in SCANS], **own).in_space(described(fit))
    np.testing.assert_allclose(new, fit, atol=1e-6)
    np.testing.assert_equal(new.labels[1:], fit.labels[1:])


@pytest.mark.parametrize(
    ("orientation", "affine", "options", "message"),
    [
        (AS_IS, AFFINE * [2, 1, 1, 1], {}, "4 × 2.5 × 3, RAS.*against .* 2 × 2.5 × 3"),
        (AS_IS, AFFINE, {"downsample": 3}, "downsampling"),
        (AS_IS, AFFINE, {"downsample": 2, "mask": MASK}, f"mask differs from the fit's in {(~MASK).sum()} "),
        ([[0, 1], [1, 1], [2, -1]], AFFINE, {"downsample": 2}, "straddle"),
    ],
)
def test_scans_that_cannot_come_into_it_are_refused(orientation, affine, options, message, write):
    fit = read_images([write(SCANS[0])], downsample=2)
    with pytest.raises(ValueError, match=message):
        read_images([write(SCANS[0], orientation, affine)], **options).in_space(described(fit))


@pytest.mark.parametrize("cache", [None, "cache"])
def test_a_background_of_nan_is_averaged_as_one_of_zeros_and_a_gap_stays_a_gap(cache, write, tmp_path):
    brain = MASK.copy()
    brain[:2, :2, :2], brain[2, 2, 2] = False, True
    scans = np.where(brain, SCANS, np.nan)
    scans[1, 2, 2, 2] = np.nan
    files = [write(scan) for scan in scans]
    expected = read_images([write(scan * brain) for scan in SCANS], downsample=2).values
    expected[expected == 0] = expected[1, 1, 1, 1] = np.nan
    for _ in range(2):
        array = read_images(files, downsample=2, cache=cache and tmp_path / cache)
        np.testing.assert_array_equal(array, expected)
        np.testing.assert_array_equal(
            array.space.to_image(np.ones((2, 3, 3))), np.where(brain, 1 / 8, 0) * [1, 1, 1, 1, 2]
        )
    for options in ({}, {"downsample": 2}):
        np.testing.assert_array_equal(
            read_images(files[1:2], **options).in_space(described(array)), expected[1:2]
        )


def test_the_volumes_of_one_file_are_read_as_a_folder_is(write):
    options = {"mask": write(MASK, CYCLED), "downsample": 2}
    whole = read_images(write(np.moveaxis(SCANS, 0, -1)), sample_axis=-1, **options)
    folder = read_images([write(scan) for scan in SCANS], **options)
    np.testing.assert_array_equal(whole, folder)
    assert described(whole) == described(folder)


@pytest.mark.parametrize(("code", "units"), [(10, ("mm", "sec")), (255, ("unknown", "unknown"))])
def test_a_map_of_a_series_keeps_its_time_step_whatever_the_code_of_its_units(code, units, tmp_path):
    image = nibabel.Nifti1Image(np.moveaxis(SCANS, 0, -1), AFFINE)
    image.header["pixdim"][4], image.header["xyzt_units"] = 0.75, code
    nibabel.save(image, tmp_path / "run.nii")
    array = read_images([tmp_path / "run.nii"])
    write_nifti(array.values[0], array.space, tmp_path / "map.nii")
    header = nibabel.load(tmp_path / "map.nii").header
    assert (header.get_zooms()[3], header.get_xyzt_units()) == (0.75, units)


def test_series_with_other_time_steps_are_warned_of(tmp_path):
    for step, unit in [(2, "sec"), (2000, "msec"), (3, "sec")]:
        image = nibabel.Nifti1Image(np.moveaxis(SCANS, 0, -1), AFFINE)
        image.header["pixdim"][4] = step
        image.header.set_xyzt_units("mm", unit)
        nibabel.save(image, tmp_path / f"{step}.nii")
    with pytest.warns(UserWarning, match=r"3\.nii has a volume every 3 s, but .* every 2 s") as caught:
        read_images(tmp_path)
    assert len(caught) == 1


def test_a_pattern_is_not_shared_out_over_its_block(write, tmp_path):
    space = read_images([write(SCANS[0])], downsample=2).space
    write_nifti(np.full((2, 3, 3), 5.0), space, tmp_path / "map.nii", per_block=False)
    np.testing.assert_array_equal(nibabel.load(tmp_path / "map.nii").get_fdata(), np.full((4, 6, 5), 5))


def test_parcellated_cifti_is_matched_by_parcel_and_a_dense_connectome_is_refused_by_name(tmp_path):
    cortex = cifti2.BrainModelAxis.from_mask(np.ones(3, bool), "CortexLeft")
    matrix = SCANS[0, :3, :3, 0]
    for name, order in [("a", [0, 1, 2]), ("b", [2, 0, 1])]:
        parcels = cifti2.ParcelsAxis.from_brain_models([(f"V{i}", cortex[i : i + 1]) for i in order])
        nibabel.save(
            cifti2.Cifti2Image(matrix[np.ix_(order, order)], (parcels, parcels)),
            tmp_path / f"{name}.pconn.nii",
        )
    array = read_images(tmp_path)
    np.testing.assert_array_equal(array, [matrix, matrix])
    assert array.labels[1].tolist() == ["V0", "V1", "V2"]
    nibabel.save(cifti2.Cifti2Image(matrix, (cortex, cortex)), tmp_path / "c.dconn.nii")
    with pytest.raises(ValueError, match=r"c\.dconn\.nii is a dense connectome"):
        read_array(tmp_path / "c.dconn.nii")


def test_a_picture_is_turned_as_its_camera_says(tmp_path):
    pixels, exif = np.arange(12, dtype=np.uint8).reshape(3, 4), Image.Exif()
    exif[274] = 6  # to be turned clockwise
    Image.fromarray(pixels).save(tmp_path / "a.png")
    Image.fromarray(np.rot90(pixels)).save(tmp_path / "b.png", exif=exif)
    np.testing.assert_array_equal(read_images(tmp_path), [pixels, pixels])


def test_a_labelled_mask_and_new_matrices_are_ordered_before_masking(tmp_path):
    matrix = pd.DataFrame(SCANS[0, :3, :3, 0], list("abc"), list("xyz"), dtype=float)
    matrix.to_csv(tmp_path / "fit.csv")
    matrix.iloc[::-1, [1, 2, 0]].to_csv(tmp_path / "new.csv")
    (matrix > 0).astype(int).iloc[[1, 2, 0], ::-1].to_csv(tmp_path / "mask.csv")
    fit = read_images([tmp_path / "fit.csv"], mask=tmp_path / "mask.csv")
    np.testing.assert_array_equal(fit, [matrix.clip(0)])
    np.testing.assert_array_equal(read_images([tmp_path / "new.csv"]).in_space(described(fit)), fit)


def test_a_stored_model_predicts_alike_from_raw_scans_in_another_orientation(write, tmp_path, rng):
    brain = MASK.copy()
    brain[:2, :2, :2] = False
    scans = np.where(brain, rng.normal(size=(20, 4, 6, 5)), np.nan)
    X = read_images([write(scan) for scan in scans], downsample=2)
    with pytest.warns(UserWarning, match="every sample"):
        model = tensorreg.TensorGLM().fit(X, np.nansum(scans[:, 2:], (1, 2, 3)))
    tensorreg.save(model, tmp_path / "model.safetensors")
    new = read_images([write(scan, CYCLED) for scan in scans])
    expected = model.intercept_ + np.nansum(scans * X.space.to_image(model.coef_), (1, 2, 3))
    np.testing.assert_allclose(
        tensorreg.load(tmp_path / "model.safetensors").predict(new), expected, atol=1e-4
    )
