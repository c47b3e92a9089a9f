"""The tensors inside nested tuples, lists, dicts and dataclasses."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import fields, is_dataclass, replace
from functools import cache
from typing import TypeVar, cast

import torch
from torch import Tensor

from tensorreg.runtime.transfer import as_bytes

Tree = TypeVar("Tree")


@cache
def _field_names(kind: type) -> tuple[str, ...]:
    return tuple(field.name for field in fields(kind)) if is_dataclass(kind) else ()


def _outline(tree: object, found: list[Tensor]) -> Hashable:
    if isinstance(tree, Tensor):
        found.append(tree)
        return tree.shape, tree.dtype
    kind: type = type(tree)
    if isinstance(tree, list | tuple):
        return kind, *[_outline(item, found) for item in tree]
    if isinstance(tree, dict):
        return kind, *[(name, _outline(item, found)) for name, item in tree.items()]
    if names := _field_names(kind):
        return kind, *[_outline(getattr(tree, name), found) for name in names]
    return kind, tree


def flatten(tree: object) -> tuple[Hashable, list[Tensor]]:
    """All that a tree holds apart from its tensors' values, and those tensors."""
    found: list[Tensor] = []
    return _outline(tree, found), found


def map_tensors(change: Callable[[Tensor], Tensor], tree: Tree) -> Tree:
    """A tree of the same form. Its tensors are changed in the order in which `flatten` lists them."""
    kind: type = type(tree)
    changed: object = tree
    if isinstance(tree, Tensor):
        changed = change(tree)
    elif isinstance(tree, list | tuple):
        items = [map_tensors(change, item) for item in tree]
        changed = kind(*items) if hasattr(tree, "_fields") else kind(items)
    elif isinstance(tree, dict):
        changed = {name: map_tensors(change, item) for name, item in tree.items()}
    elif is_dataclass(tree) and not isinstance(tree, type):
        parts = {name: map_tensors(change, getattr(tree, name)) for name in _field_names(kind)}
        changed = replace(tree, **parts)
    return cast(Tree, changed)


def with_tensors(tree: Tree, tensors: Iterable[Tensor]) -> Tree:
    """The inverse of `flatten`, with `tree` as the model."""
    remaining = iter(tensors)
    return map_tensors(lambda _: next(remaining), tree)


def blank_like(tensor: Tensor) -> Tensor:
    return torch.empty_like(tensor, memory_format=torch.contiguous_format)


def copy_all(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """Copy with one launch for each dtype. A tensor that is its own target is skipped."""
    groups: dict[torch.dtype, list[tuple[Tensor, Tensor]]] = defaultdict(list)
    for target, source in zip(targets, sources, strict=True):
        if target is not source:
            groups[target.dtype].append((target, source))
    for pairs in groups.values():
        torch._foreach_copy_([target for target, _ in pairs], [source for _, source in pairs])


def copy_tree(tree: Tree) -> Tree:
    sources = flatten(tree)[1]
    copies = [blank_like(source) for source in sources]
    copy_all(copies, sources)
    return with_tensors(tree, copies)


def same_bits(first: object, second: object) -> bool:
    """Whether two trees are equal, NaNs included. The host waits for the device once."""
    first_outline, first_tensors = flatten(first)
    second_outline, second_tensors = flatten(second)
    return first_outline == second_outline and torch.equal(_joined(first_tensors), _joined(second_tensors))


def _joined(tensors: list[Tensor]) -> Tensor:
    return torch.cat([as_bytes(tensor) for tensor in tensors])
