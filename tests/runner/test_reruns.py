"""A folder never keeps results for files that have changed, and no key or label is ignored in silence."""

import numpy as np
import pytest

import tensorreg
from tensorreg.io import read_metadata
from tests.runner.command import BARE, arrays, attempt, run, signal


@pytest.mark.parametrize("changed", ["regions.csv", "labels.txt"])
def test_a_rerun_is_refused_after_an_atlas_or_labels_have_changed(tmp_path, changed):
    (tmp_path / "regions.csv").write_text("network\n" + "\n".join("aabbcc"))
    (tmp_path / "labels.txt").write_text("\n".join("abcde"))
    words = [
        "model=ridge",
        "model.priors=independent",
        *BARE,
        *arrays(tmp_path, *signal()),
        "task.entry_test=9",
    ]
    words += [f"task.regions={tmp_path}/regions.csv", f"data.labels=[null,{tmp_path}/labels.txt]"]
    run(tmp_path / "out", *words)
    assert "already finished" in run(tmp_path / "out", *words).out
    (tmp_path / changed).write_text((tmp_path / changed).read_text().replace("b\n", "z\n", 1))
    assert ("task.regions changed" if "regions" in changed else "labels of the modes changed") in attempt(
        tmp_path / "out", *words
    ).err


def test_a_rerun_is_refused_after_fixed_loadings_have_changed(tmp_path, rng):
    np.save(tmp_path / "fixed.npy", rng.random((5, 1)))
    words = [
        "model=sparse_cp",
        "model.max_rank=1",
        "model.alphas=2",
        f"model.fixed={{2:{tmp_path}/fixed.npy}}",
    ]
    words += [
        "task.holdout=0",
        "task.report=false",
        "task.bootstrap=0",
        *arrays(tmp_path, rng.random((8, 6, 5))),
    ]
    run(tmp_path / "out", *words)
    np.save(tmp_path / "fixed.npy", rng.random((5, 1)))
    assert "the file of model.fixed" in attempt(tmp_path / "out", *words).err


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("task: {permutation: 99}", "There is no key task.permutation. Did you mean task.permutations?"),
        ("seeds: 1", "There is no key seeds. Did you mean seed?"),
        ("folds: 3", "There is no key folds. Did you mean task.folds?"),
        ("owner: me\nseed: -1", "warning: The config has the key owner"),
        ("seeds: -1\nseed: ${seeds}", "seed must be an integer"),
    ],
)
def test_a_mistyped_key_in_a_config_file_is_named(tmp_path, line, said):
    (tmp_path / "mine.yaml").write_text(f"model: ridge\n{line}\n")
    result = attempt(tmp_path / "out", "--config-dir", str(tmp_path), "--config-name", "mine")
    assert result.status == 1 and said in result.err


def test_a_stored_models_metadata_are_checked(tmp_path):
    path = tmp_path / "model.safetensors"
    tensorreg.save(
        tensorreg.TensorRidge("independent").fit(*signal()), path, metadata={"coding": ["sick", "well"]}
    )
    path.write_bytes(path.read_bytes().replace(rb"sick\", \"well", rb"well\", \"sick"))
    for reader in (tensorreg.load, read_metadata):
        with pytest.raises(ValueError, match="does not match its metadata"):
            reader(path)
