"""What `torch.save` writes: tensors and plain values, in dictionaries and lists."""

from typing import Any

import numpy as np
import torch

from starnet.errors import InputError
from starnet.files.formats.tree import MAX_NESTING, Array, CellArray, Node, Shape, Struct, Unreadable, in_memory

# NumPy has no such types.
WIDER = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}
PLAIN = int | float | complex | str


def torch_node(value: Any) -> Node:
    if isinstance(value, torch.Tensor):
        return Array(
            tuple(value.shape),
            "complex" if value.is_complex() else "real",
            lambda: value.to(WIDER.get(value.dtype, value.dtype)).numpy(force=True),
        )
    if isinstance(value, dict):
        return Struct(lambda: {str(name): torch_node(item) for name, item in value.items() if item is not None})
    if isinstance(value, list | tuple):
        return _sequence(value)
    if isinstance(value, PLAIN):
        return in_memory(np.asarray(value))
    return Unreadable(f"a {type(value).__name__}", "save a tensor")


def _sequence(value: list | tuple) -> Node:
    """Lists of plain values, however nested, are an array as NumPy would make it; other lists are cells."""
    shape: Shape = ()
    first: Any = value
    while isinstance(first, list | tuple) and len(shape) <= MAX_NESTING:
        shape, first = (*shape, len(first)), first[0] if first else 0.0
    if not isinstance(first, PLAIN):
        return CellArray((len(value),), lambda: [torch_node(item) for item in value])
    content = "text" if isinstance(first, str) else "complex" if isinstance(first, complex) else "real"
    return Array(shape, content, lambda: _rectangular(value, shape))  # type: ignore[arg-type]


def _rectangular(value: Any, shape: Shape) -> np.ndarray:
    items = [value]
    for length in shape:
        if not all(isinstance(item, list | tuple) and len(item) == length for item in items):
            raise InputError("expected a rectangular array, found lists of unequal length")
        items = [inner for item in items for inner in item]
    if not all(isinstance(item, PLAIN) for item in items):
        raise InputError("expected a list of numbers or of tensors, found a mixture")
    return np.array(items).reshape(shape)
