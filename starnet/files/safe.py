"""Reading that runs no code and allocates within limits, and writing that loses nothing."""

import contextlib
import hashlib
import os
import pickle
import uuid
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import torch
from torch.torch_version import TorchVersion

from starnet.core.limits import MAX_CHECKPOINT_BYTES, MAX_CHECKPOINT_VALUES, check_bytes
from starnet.errors import InputError

SAFE_TORCH = "2.10"


def require_file(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"{path}: {'expected a file, found something else' if path.exists() else 'no such file'}")


def check_output(path: Path, *inputs: Path | None) -> None:
    """Refuse, before any work, an output that is an input or that cannot be written."""
    for source in inputs:
        if source is not None and path.exists() and source.exists() and path.samefile(source):
            raise InputError(f"{path}: the output would overwrite the input {source}; choose another name")
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: expected a file name for the output, found a folder or a device")
    make_directory(path.parent)


def make_directory(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot make this folder: {error.strerror}") from None
    if not os.access(path, os.W_OK):
        raise InputError(f"{path}: this folder is not writable")


@contextlib.contextmanager
def written_atomically(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is whole and on disk."""
    partial = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextlib.contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into one message."""
    require_file(path)
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path}: damaged, or not {kind} ({first_line(error)})") from None


def first_line(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0][:200]


def open_zip(path: Path) -> zipfile.ZipFile:
    """Python unpacks other methods than deflate without any bound, and neither NumPy nor PyTorch writes them."""
    archive = zipfile.ZipFile(path)
    if any(entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for entry in archive.infolist()):
        archive.close()
        raise InputError(f"{path}: damaged, or packed by another method than deflate; save it again")
    return archive


def load_torch(path: Path, limit: int) -> Any:
    """Whatever `torch.save` wrote, if it holds tensors and plain values only."""
    check_torch_is_safe(path)
    with reading(path, "a PyTorch file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with open_zip(path) as archive:
            check_bytes(f"{path}, unpacked,", sum(entry.file_size for entry in archive.infolist()), limit)
            if (damaged := archive.testzip()) is not None:
                raise ValueError(f"bad checksum in {damaged}")
        try:
            return torch.load(path, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            raise InputError(
                f"{path}: expected tensors and plain values only, found pickled objects; "
                "turn NumPy arrays into tensors before saving"
            ) from None


def check_torch_is_safe(path: Path) -> None:
    """Before that release, a crafted file could corrupt memory in spite of `weights_only` (CVE-2026-24747)."""
    if TorchVersion(torch.__version__) < SAFE_TORCH:
        raise InputError(
            f"{path}: PyTorch {torch.__version__} cannot load a file without the risk of running code from it "
            f"(CVE-2026-24747); upgrade to {SAFE_TORCH} or later"
        )


def load_tensors(path: Path, limit: int = MAX_CHECKPOINT_BYTES) -> dict[str, Any]:
    """A dictionary saved by `torch.save`."""
    stored = load_torch(path, limit)
    if not isinstance(stored, dict):
        raise InputError(f"{path}: expected a dictionary of tensors, found {type(stored).__name__}")
    check_bytes(f"{path}: its tensors", _expanded_bytes(path, stored), limit)
    return stored


def _expanded_bytes(path: Path, stored: Any) -> int:
    """A tensor with a stride of 0, or a list that is held many times over, is far larger than its file."""
    pending, count, size = [stored], 0, 0
    while pending:
        value = pending.pop()
        if isinstance(value, torch.Tensor):
            size += value.numel() * value.element_size()
        elif isinstance(value, dict | list | tuple | set):
            count += len(value)
            if count > MAX_CHECKPOINT_VALUES:
                raise InputError(f"{path}: its values are past the limit of {MAX_CHECKPOINT_VALUES:,}")
            pending += value.items() if isinstance(value, dict) else value
    return size


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_text(path: Path, text: str) -> None:
    with written_atomically(path) as file:
        file.write(text.encode())
