"""Writing that leaves an output whole or not at all, and telling a store from a folder."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def staged(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path to write a file or folder to; on success it replaces `path`.

    The scratch path has the same name as `path` and lies on the same file system.
    """
    target = Path(path).expanduser().resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".markermap-partial-", dir=target.parent))
    draft, previous = scratch / target.name, scratch / f"{target.name}.previous"
    try:
        yield draft
        if draft.is_dir() and target.exists():
            # A folder cannot be renamed over another, so the old one steps aside first.
            target.rename(previous)
        draft.replace(target)
    finally:
        if previous.exists() and not target.exists():
            previous.rename(target)
        shutil.rmtree(scratch, ignore_errors=True)


def is_zarr(path: Path) -> bool:
    """Tell whether a folder is a Zarr store, of either version."""
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))
