"""Find the matrix in a folder, and the files that go with it."""

import re
from collections.abc import Sequence
from pathlib import Path

from markermap._files import is_zarr
from markermap._messages import listing

_TABLE = re.compile(r"\.(csv|tsv|parquet|geojson)(\.gz)?$")
_SUFFIX = re.compile(r"(\.(csv|tsv|txt|xlsx|parquet|geojson|h5|mtx|loom))?(\.gz)?$")


def search_folder(folder: Path, patterns: Sequence[str]) -> Path:
    """Return the folder's only matrix, by the first pattern that fits. It may lie up to two levels down."""
    for depth in range(3):
        inner = (
            [path for path in sorted(folder.glob("/".join(["[!._]*"] * depth))) if path.is_dir()] if depth else [folder]
        )
        found = [path for each in inner for path in next(filter(None, (_files(each, name) for name in patterns)), [])]
        if len(found) > 1:
            names = listing(path.relative_to(folder) for path in found)
            raise ValueError(f"{str(folder)!r} holds several matrices. Pass one of {names}.")
        if found:
            return found[0]
    archives = [path.name for pattern in ("*.tar", "*.tar.*", "*.tgz", "*.zip") for path in _files(folder, pattern)]
    fix = f"Unpack the archive that has it: {listing(archives, 5)}" if archives else "Pass the data file itself"
    raise ValueError(
        f"{str(folder)!r} is not a Zarr store and holds no 10x, MERSCOPE, CosMx, Proseg or Baysor matrix. {fix}."
    )


def tables_beside(matrix: Path, word: str, counterpart: str, *, loosely: bool) -> list[Path]:
    """Return the copies of the table that is named as `matrix` is, with the pattern `counterpart` in place of `word`.

    If there is none, `loosely` takes the folder's only table whose name ends so.
    """
    # Space Ranger keeps positions in a folder of their own.
    beside = _files(matrix.parent, "*") + _files(matrix.parent, "spatial/tissue_positions.*")
    tables = [path for path in beside if _TABLE.search(path.name.lower())]
    name = stem(matrix)
    patterns = [
        re.escape(name[: at.start()]) + counterpart + re.escape(name[at.end() :]) for at in re.finditer(word, name)
    ]
    for pattern in (*patterns, *[rf"(.*[-_.])?{counterpart}(_file)?"] * loosely):
        if found := [path for path in tables if re.fullmatch(pattern, stem(path))]:
            return found if len(set(map(stem, found))) == 1 else []
    return []


def stem(path: Path) -> str:
    """Return a file's name in lower case, without the suffixes of its format."""
    return _SUFFIX.sub("", path.name.lower(), count=1)


def _files(folder: Path, pattern: str) -> list[Path]:
    any_case = re.sub("[a-z]", lambda letter: f"[{letter[0]}{letter[0].upper()}]", pattern)
    found = sorted(
        path for path in folder.glob(any_case) if not path.name.startswith(".") and (path.is_file() or is_zarr(path))
    )
    # A file that was unpacked beside its archive is the same file.
    return [path for path in found if not (path.suffix == ".gz" and path.with_suffix("") in found)]
