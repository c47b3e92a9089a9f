import threading
import tracemalloc
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tensorreg.runtime.memory import memory_budget
from tensorreg.samples import (
    ResidentSamples,
    StreamedSamples,
    as_samples,
    base,
    choose,
    loading,
    rows,
    transposed,
)
from tests.samples.products import check_products

LAYOUTS = {
    "float64": lambda X: X,
    "float32": lambda X: X.astype(np.float32),
    "float16": lambda X: X.astype(np.float16),
    "int16": lambda X: (100 * X).astype(np.int16),
    "uint16": lambda X: abs(100 * X).astype(np.uint16),
    "bool": lambda X: X > 0,
    "fortran": np.asfortranarray,
    "samples last": lambda X: np.moveaxis(np.moveaxis(X, 0, -1).copy(), -1, 0),
    "fortran, samples last": lambda X: np.moveaxis(np.moveaxis(X, 0, -1).copy("F"), -1, 0),
    "big-endian": lambda X: X.astype(">f4"),
    "big-endian fortran integers": lambda X: np.asfortranarray((100 * X).astype(">i2")),
}


def mapped(array, folder):
    """A file that holds the array in the order in which it lies."""
    axes = np.argsort(array.strides)[::-1]
    np.save(folder / "X.npy", array.transpose(axes))
    return np.load(folder / "X.npy", mmap_mode="r").transpose(np.argsort(axes))


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(loading, "_TILE", 24)
    monkeypatch.setattr(base, "_CACHED_BYTES", 600)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_file_of_any_layout_streams(layout, rng, tmp_path):
    X = mapped(LAYOUTS[layout](rng.normal(size=(23, 8, 3, 2))), tmp_path)
    rows = [5, 6, 7, 22, 0, 0, *range(9, 21)]
    with memory_budget(3000):
        samples = as_samples(X)
        assert isinstance(samples, StreamedSamples) and samples.dtype == as_samples(X[:1]).dtype
        assert max(block.nbytes for _, block in samples.chunks()) <= 3000 // 4
        check_products(samples, X)
        assert isinstance(samples.select(rows), StreamedSamples)
        check_products(samples.select(rows), X[rows])


@given(st.lists(st.integers(1, 5), min_size=2, max_size=5), st.integers(1, 4000), st.randoms())
def test_any_shape_view_and_budget(shape, size, random):
    X = np.random.default_rng(0).normal(size=shape).transpose(random.sample(range(len(shape)), len(shape)))
    X = X[tuple(slice(None, None, random.choice([1, 1, 2, -1])) for _ in shape)]
    rows = random.choices(range(len(X)), k=random.randint(1, 9))
    with memory_budget(size):
        check_products(StreamedSamples(X), X)
        check_products(as_samples(X).select(rows), X[rows])


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64, torch.int32])
def test_tensors_stream(dtype, rng):
    X = torch.tensor(9 * rng.normal(size=(4, 5, 12))).to(dtype).permute(2, 0, 1)
    with memory_budget(500):
        check_products(as_samples(X), X.double().numpy())
        check_products(as_samples(X).select(torch.arange(11, 0, -1)), X.double().numpy()[:0:-1])


def test_only_an_unaffordable_copy_or_a_large_file_is_streamed(rng, tmp_path):
    X = rng.normal(size=(10, 6, 5))
    for size, kind in [(X.nbytes, ResidentSamples), (X.nbytes - 1, StreamedSamples)]:
        with memory_budget(size):
            for array in (np.asfortranarray(X), mapped(X, tmp_path), np.asarray(mapped(X, tmp_path))):
                assert type(as_samples(array)) is kind
                check_products(as_samples(array), X)
            assert as_samples(X).tensor.data_ptr() == X.ctypes.data


def test_reordering_a_large_array_on_every_pass_is_warned_of(monkeypatch, recwarn):
    monkeypatch.setattr(choose, "_SLOW_TRANSPOSE_BYTES", 100)
    with memory_budget(100):
        as_samples(np.ones((9, 5, 4), ">f4")[::-1])
        as_samples(np.ones((9, 5, 4), order="F"))
        assert not recwarn
        with pytest.warns(UserWarning, match="ascontiguousarray"):
            as_samples(np.ones((5, 9, 4)).swapaxes(0, 1))


TRANSPOSED = ["fortran", "samples last", "fortran, samples last"]


@pytest.mark.parametrize("layout", TRANSPOSED)
@pytest.mark.parametrize("size", [300, 9000, 10**6])
def test_products_run_on_a_transposed_array_as_it_lies(layout, size, monkeypatch, rng):
    X = LAYOUTS[layout](rng.normal(size=(7, 8, 3, 9)))
    X[3] = np.nan
    kept = np.array([6, 0, 1, 1, 4])
    with memory_budget(size):
        samples = StreamedSamples(X).at(kept)
        assert StreamedSamples(X).first_nonfinite()[0] == (3, 0, 0, 0) and len(samples.checksums) == 5
        monkeypatch.setattr(loading, "_copy_tiles", None)
        check_products(samples, X[kept])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_lone_vector_meets_a_tall_fortran_array(dtype, monkeypatch, rng):
    monkeypatch.setattr(transposed, "_CACHED_BYTES", 0)
    X, coef, weights = (
        torch.tensor(rng.normal(size=shape)) for shape in [(101, 90, 5), (1, 90, 101), (1, 5)]
    )
    X = X.permute(2, 1, 0)
    samples = StreamedSamples(X, dtype=dtype)
    np.testing.assert_allclose(samples.score(coef.to(dtype))[0], (X * coef).sum((1, 2)), rtol=1e-4)
    np.testing.assert_allclose(
        samples.weighted_sum(weights.to(dtype)), np.tensordot(weights, X, 1), atol=1e-5
    )


def test_a_fortran_array_that_is_read_once_is_not_copied():
    X = np.ones((9, 200, 100), order="F")
    assert type(as_samples(X)) is ResidentSamples and type(as_samples(X, once=True)) is StreamedSamples


def test_fortran_order_is_copied_once_unless_a_budget_is_set(monkeypatch):
    monkeypatch.setattr("tensorreg.runtime.memory._DEFAULT", 100)
    X = np.ones((9, 5, 4), order="F")
    assert type(as_samples(X)) is ResidentSamples
    monkeypatch.setenv("TENSORREG_MEMORY", "100")
    assert type(as_samples(X)) is StreamedSamples


def test_a_large_selection_is_views_of_x(monkeypatch, rng):
    monkeypatch.setattr(rows, "_SHORTEST_RUN_BYTES", 100)
    X = rng.normal(size=(20, 6, 5))
    X[3] = np.nan
    keep = np.arange(20) % 5 != 3
    with memory_budget(2000):
        chosen = as_samples(X).select(keep)
        assert all(np.shares_memory(block.numpy(), X) for _, block in chosen.chunks())
        check_products(chosen, X[keep])
        check_products(chosen.select(slice(1, None)), X[keep][1:])


@pytest.mark.parametrize("rows", [[], [9], [0.5], [[0, 1]], 1, [True]])
def test_bad_rows_are_refused(rows):
    with pytest.raises(ValueError, match="rows must"):
        as_samples(np.ones((4, 2))).select(rows)


def test_conversion_makes_no_whole_copy(monkeypatch):
    monkeypatch.setattr(loading, "_TILE", 2**12)
    X = np.ones((64, 64, 64), ">f4", order="F")
    tracemalloc.start()
    with memory_budget("64KB"):
        total = as_samples(X).weighted_sum(torch.ones(1, 64))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (total == 64).all() and peak < X.nbytes / 4


@pytest.mark.parametrize("layout", ["float64", *TRANSPOSED])
def test_a_sweep_of_order_three_reads_twice(layout, monkeypatch, rng):
    samples, passes = StreamedSamples(LAYOUTS[layout](rng.normal(size=(6, 8, 3, 9)))), []
    chunks = rows.RowSamples.chunks
    monkeypatch.setattr(rows.RowSamples, "chunks", lambda self: passes.append(1) or chunks(self))
    list(samples.sweep([torch.ones(2, size, dtype=torch.float64) for size in (8, 3, 9)]))
    assert len(passes) == 2


def test_the_next_chunk_loads_while_this_one_is_held(monkeypatch):
    loaded, read_rows = threading.Semaphore(0), loading.read_rows
    monkeypatch.setattr(loading, "read_rows", lambda *args: (read_rows(*args), loaded.release())[0])
    with memory_budget(32):
        chunks = StreamedSamples(np.arange(4)[:, None]).chunks()
        first = next(chunks)
        assert loaded.acquire(timeout=300) and loaded.acquire(timeout=300)
        assert first[1].item() == 0 and [block.item() for _, block in chunks] == [1, 2, 3]


def test_a_bad_entry_is_located_and_the_loading_thread_ends(rng, tmp_path):
    X = rng.normal(size=(20, 3, 4)).astype(np.float16)
    X[11, 2, 1] = np.inf
    with memory_budget(400):
        assert as_samples(mapped(X, tmp_path)).first_nonfinite() == ((11, 2, 1), np.inf)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("tensorreg-load")]


@pytest.mark.parametrize("mode", [lambda: torch.device("meta"), torch.inference_mode])
def test_the_callers_torch_modes_do_not_matter(mode):
    weights = torch.ones(1, 9)
    with mode(), memory_budget(100):
        assert (as_samples(np.ones((9, 4), np.float16)).select([0] * 9).weighted_sum(weights) == 9).all()


def test_an_upload_waits_for_the_block_and_ends_before_its_use(monkeypatch):
    events = []

    class Stream:
        def wait_stream(self, other):
            events.append(f"wait for {other}")

        def synchronize(self):
            events.append(f"done with {buffer._block.flatten().tolist()}")

    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: "the products")
    monkeypatch.setattr(torch.cuda, "stream", nullcontext)
    monkeypatch.setattr(torch.cuda, "set_device", lambda device: events.append(f"on {device}"))
    buffer = loading.Buffer(np.arange(5)[:, None], (2, 1), torch.device("cpu"), torch.float32)
    buffer._stream, buffer._staging = Stream(), torch.empty(2, 1)
    load = buffer.loader(np.array([3, 1]))
    assert events == ["wait for the products"]
    assert load().flatten().tolist() == [3, 1] and events[1:] == ["on cpu", "done with [3.0, 1.0]"]


@pytest.mark.cuda
@pytest.mark.parametrize("layout", LAYOUTS)
def test_host_memory_streams_into_a_gpu(layout, monkeypatch, rng):
    X = LAYOUTS[layout](rng.normal(size=(23, 8, 3, 2)))
    with memory_budget(3000):
        assert isinstance(as_samples(X, "cuda"), ResidentSamples)
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (-(2**40), 0))
        assert isinstance(as_samples(X, "cuda"), StreamedSamples)
        check_products(as_samples(X, "cuda"), X)
