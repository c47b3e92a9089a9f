"""Scans as people hold them: nibabel's images, surfaces, and files that SPM has renamed."""

import nibabel
import numpy as np
import pandas as pd
import pytest
from nibabel.cifti2 import BrainModelAxis, LabelAxis, ScalarAxis
from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiMetaData
from numpy.testing import assert_allclose, assert_array_equal

import tensorreg
from experiments.data import load_data
from tensorreg import TensorRidge
from tensorreg.io import as_image, read_array, read_images
from tests.runner.command import BARE, run

AFFINE = np.diag([-2.0, 2, 3, 1])
# Ten of a strip's twelve vertices on the left, all of them on the right, and a row of three voxels.
MODELS = (
    BrainModelAxis.from_surface(np.delete(np.arange(12), [4, 5]), 12, "CortexLeft")
    + BrainModelAxis.from_surface(np.arange(12), 12, "CortexRight")
    + BrainModelAxis.from_mask(np.pad(np.ones((1, 3, 1), bool), 1), "ThalamusLeft", AFFINE)
)


def gifti(values, structure="CortexLeft"):
    meta = GiftiMetaData({"AnatomicalStructurePrimary": structure})
    return GiftiImage(meta=meta, darrays=[GiftiDataArray(values.astype(np.float32))])


def cifti(maps):
    return nibabel.Cifti2Image(maps.astype(np.float32), (ScalarAxis([""] * len(maps)), MODELS))


def strip(structure):
    triangles = np.arange(10, dtype=np.int32)[:, None] + np.arange(3, dtype=np.int32)
    arrays = [
        GiftiDataArray(np.zeros((12, 3), np.float32), "pointset"),
        GiftiDataArray(triangles, "triangle"),
    ]
    return GiftiImage(meta=GiftiMetaData({"AnatomicalStructurePrimary": structure}), darrays=arrays)


def test_models_take_a_list_of_images_or_one_series_and_give_an_image_back(rng):
    X = rng.standard_normal((30, 4, 5, 3))
    y = X[:, 0, 1, 2] + X[:, 1, 1, 2]
    images = [nibabel.Nifti1Image(volume, AFFINE) for volume in X]
    expected = TensorRidge().fit(X, y)
    for given in (images, nibabel.concat_images(images)):
        model = TensorRidge().fit(given, y)
        assert_allclose(as_image(model).get_fdata(), expected.coef_, atol=1e-6)
        assert_array_equal(as_image(model).affine, AFFINE)
    turned = [nibabel.as_closest_canonical(image) for image in images]
    assert_allclose(model.predict(turned), expected.predict(X))
    assert_allclose(model.predict(turned[3]), expected.predict(X[3:4]))
    found = tensorreg.evaluate(TensorRidge(), images, y, cv=2)
    assert found.scores == pytest.approx(tensorreg.evaluate(TensorRidge(), X, y, cv=2).scores)
    parts = tensorreg.SparseCP(rank=1).fit(images)
    assert_allclose(parts.transform(turned), parts.transform(X))
    assert read_images(images, mask=nibabel.Nifti1Image(1.0 * (X[0] > 0), AFFINE)).values[0].min() == 0
    with pytest.raises(ValueError, match="affine of image 1 of X differs"):
        model.predict([images[0], nibabel.Nifti1Image(X[0], np.eye(4)), images[2]])


@pytest.mark.parametrize("suffix", [".func.gii", ".dscalar.nii"])
def test_the_runner_reads_surfaces_and_writes_maps_in_their_form(rng, tmp_path, suffix):
    X = rng.standard_normal((24, 12 if "gii" in suffix else len(MODELS))).astype(np.float32)
    for number, values in enumerate(X):
        (gifti(values) if "gii" in suffix else cifti(values[None])).to_filename(
            tmp_path / f"s{number}{suffix}"
        )
    pd.DataFrame({"id": [f"s{at}" for at in range(24)], "y": X[:, :3].sum(1)}).to_csv(
        tmp_path / "y.csv", index=False
    )
    for side in ("Left", "Right"):
        strip(f"Cortex{side}").to_filename(tmp_path / f"{side}.surf.gii")
    data = ["data=images", f"data.x={tmp_path}/s*{suffix}", f"data.y={tmp_path}/y.csv", "data.id=id"]
    meshes = f"task.neighbours={{vertex:[{tmp_path}/Right.surf.gii,{tmp_path}/Left.surf.gii]}}"
    test = ["task.entry_test=39", "task.statistic=cluster", "task.threshold=0.1", meshes]
    result = run(tmp_path / "out", "model=ridge", *data, *BARE, *test)
    written = read_array(result.folder / f"coef{suffix}")
    assert_allclose(written.values, np.load(result.folder / "coef.npy"), rtol=1e-6)
    assert np.load(result.folder / "cluster_numbers.npy")[:3].tolist() == [1, 1, 1]
    image = nibabel.load(result.folder / f"coef{suffix}")
    assert (
        image.meta["AnatomicalStructurePrimary"] == "CortexLeft"
        if "gii" in suffix
        else image.header.get_axis(1) == MODELS
    )


def test_clusters_follow_the_mesh_and_an_atlas_brings_its_names(rng):
    y = rng.standard_normal(30)
    X = 0.1 * rng.standard_normal((30, len(MODELS)))
    # These straddle the medial wall, the two hemispheres, and the cortex and the thalamus.
    X[:, [3, 4, 9, 10, 12, 21, 22, 23]] += y[:, None]
    names = {0: ("???", (0, 0, 0, 0)), 1: ("V1", (1, 0, 0, 1))}
    atlas = nibabel.Cifti2Image(1.0 * (np.arange(25) >= 10)[None], (LabelAxis(["atlas"], [names]), MODELS))
    options = {"statistic": "cluster", "threshold": 1e-9, "n_permutations": 19, "regions": atlas}
    found = tensorreg.entry_test(
        cifti(X), y, neighbours={"vertex": [strip("CortexLeft"), strip("CortexRight")]}, **options
    )
    clusters = sorted(
        np.flatnonzero(found.membership == number).tolist() for number in found.clusters["cluster"]
    )
    assert clusters == [[3], [4], [9], [10, 12], [21], [22, 23]]
    assert found.clusters["regions"][0] == "V1 (100%)"
    with pytest.raises(ValueError, match="need its mesh"):
        tensorreg.entry_test(cifti(X), y, **options)


def test_the_other_hemisphere_is_refused(rng, tmp_path):
    X = rng.standard_normal((10, 12))
    tensorreg.save(TensorRidge().fit([gifti(values) for values in X], X[:, 0]), tmp_path / "model")
    with pytest.raises(ValueError, match="lies on CORTEX_RIGHT, but the fit on CORTEX_LEFT"):
        tensorreg.load(tmp_path / "model").predict([gifti(X[0], "CortexRight")])
    for side in "LR":
        gifti(X[0], "").to_filename(tmp_path / f"sub-01_hemi-{side}.shape.gii")
    with pytest.raises(ValueError, match="each hemisphere"):
        read_images(tmp_path / "*.gii")


@pytest.mark.parametrize(
    ("file", "subject"),
    [("swmsub-{:02}", "sub-{:02}"), ("smwc1sub-{:02}_T1w", "sub-{:02}"), ("s8wrP{:03}", "P{:03}")],
)
def test_spms_prefixes_hide_no_id(tmp_path, file, subject):
    numbers = [10, 2, 1, 8]
    for number in numbers:
        nibabel.Nifti1Image(np.full((2, 2, 2), float(number)), AFFINE).to_filename(
            tmp_path / f"{file.format(number)}.nii"
        )
    y = pd.Series(numbers, [subject.format(number) for number in numbers], float, "y").rename_axis("id")
    y.to_csv(tmp_path / "y.csv")
    data = load_data({"name": "images", "x": f"{tmp_path}/*.nii", "y": f"{tmp_path}/y.csv"})
    assert data.y.tolist() == data.X[:, 0, 0, 0].tolist() == [1, 2, 8, 10]
    with pytest.warns(UserWarning, match="matched one to one"):
        assert tensorreg.entry_test(read_images(tmp_path), y, n_permutations=9).statistics.min() > 1000
