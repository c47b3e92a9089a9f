"""Watches an interpreted kernel's loads and stores for faults that only a GPU would show.

The interpreter runs one program at a time, and a program's threads in step. On a GPU these are errors:

- an access outside the tensors passed;
- loading what the program has stored since its last `tl.debug_barrier()`, as another thread may own it;
- storing to a scalar that it has loaded since then, as a slow thread would load the new value;
- touching what another program of the same launch stores.

Loading a block and storing it back is taken as safe. Atomics are not watched. Floats that are masked off
without `other=` are undefined on a GPU, so here they are NaN instead of the interpreter's zero.
"""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import torch
from triton.runtime.interpreter import interpreter_builder as builder


class _Accesses:
    def __init__(self, tensors):
        self.spans = np.array([_span(tensor) for tensor in tensors if tensor.numel()], np.uint64)
        self.program = None
        self.loaded, self.stored = set(), set()
        self.others_loaded, self.others_stored = set(), set()
        self.barrier()

    def barrier(self):
        self.fresh_stores, self.fresh_scalars = set(), set()

    def load(self, pointers, mask):
        addresses = self._addresses(pointers, mask)
        assert self.fresh_stores.isdisjoint(addresses), "a load follows a store with no barrier between"
        assert self.others_stored.isdisjoint(addresses), "a program loads what another stores"
        self.loaded.update(addresses)
        if pointers.data.size == 1:
            self.fresh_scalars.update(addresses)

    def store(self, pointers, mask):
        addresses = self._addresses(pointers, mask)
        assert self.fresh_scalars.isdisjoint(addresses), (
            "a store follows a scalar load with no barrier between"
        )
        assert self.others_stored.isdisjoint(addresses), "two programs store to one address"
        assert self.others_loaded.isdisjoint(addresses), "a program stores what another loads"
        self.stored.update(addresses)
        self.fresh_stores.update(addresses)

    def _addresses(self, pointers, mask):
        if builder.grid_idx != self.program:
            self.program = builder.grid_idx
            self.others_loaded |= self.loaded
            self.others_stored |= self.stored
            self.loaded, self.stored = set(), set()
            self.barrier()
        addresses = pointers.data[mask.data.astype(bool)]
        inside = (self.spans[:, :1] <= addresses) & (addresses <= self.spans[:, 1:])
        assert inside.any(0).all(), "out of bounds"  # the rows of one tile may lie in different tensors
        return addresses.tolist()


def _span(tensor):
    reach = sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride()))
    return tensor.data_ptr(), tensor.data_ptr() + reach * tensor.element_size()


def _tensors(values):
    for value in values:
        if isinstance(value, tuple):
            yield from _tensors(value)
        elif isinstance(value, torch.Tensor):
            yield value


@contextmanager
def sanitized(arguments):
    """Watch one launch with these arguments."""
    accesses = _Accesses(_tensors(arguments))
    load, store = builder.create_masked_load, builder.create_masked_store

    def watched_load(pointers, mask, other, *args, **keywords):
        accesses.load(pointers, mask)
        values = load(pointers, mask, other, *args, **keywords)
        if other is None and values.data.dtype.kind == "f":
            values.data[~mask.data.astype(bool)] = float("nan")
        return values

    def watched_store(pointers, value, mask, *args, **keywords):
        accesses.store(pointers, mask)
        return store(pointers, value, mask, *args, **keywords)

    with mock.patch.multiple(
        builder,
        create_masked_load=watched_load,
        create_masked_store=watched_store,
        create_barrier=accesses.barrier,
    ):
        yield
