"""Let a file's big-endian arrays be read, which pandas and SciPy refuse."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import zarr

from markermap.io._source import parsing


@contextmanager
def in_native_order(path: Path) -> Iterator[Path]:
    """Yield an HDF5 file or a Zarr store, or if it has such arrays a passing copy in which they are turned round."""
    with parsing(path, "a Zarr store" if path.is_dir() else "HDF5"):
        names = _in_store(path) if path.is_dir() else _in_file(path)
    if not names:
        yield path
        return
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch) / path.name
        if path.is_dir():
            shutil.copytree(path, copy, copy_function=shutil.copyfile, ignore=shutil.ignore_patterns(".zmetadata"))
            root = zarr.open_group(copy, mode="r+")
            _turn_round(root, root.create_array, names)
        else:
            with h5py.File(shutil.copyfile(path, copy), "r+") as file:
                _turn_round(file, file.create_dataset, names)
        yield copy


def _in_file(path: Path) -> list[str]:
    names: list[str] = []
    with h5py.File(path, "r") as file:
        file.visit(names.append)
        return [name for name in names if isinstance(entry := file[name], h5py.Dataset) and not entry.dtype.isnative]


def _in_store(path: Path) -> list[str]:
    """Only version 2 gives arrays back in their stored order."""
    names = []
    for folder, inner, files in os.walk(path):
        if ".zgroup" not in files:
            inner.clear()
        if ".zarray" in files and '">' in Path(folder, ".zarray").read_text():
            names.append(Path(folder).relative_to(path).as_posix())
    return names


def _turn_round(root: Any, create: Any, names: list[str]) -> None:
    for name in names:
        values, attributes = root[name][...], dict(root[name].attrs)
        del root[name]
        create(name, data=values.astype(values.dtype.newbyteorder("="))).attrs.update(attributes)
