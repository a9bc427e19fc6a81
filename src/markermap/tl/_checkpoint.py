"""Keep a benchmark's finished runs in a file, and tell whether a file belongs to this benchmark."""

import hashlib
import inspect
import json
import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from markermap._files import staged
from markermap._messages import listing
from markermap.data import iter_blocks

_FORMAT = "markermap benchmark 1"


class Checkpoint:
    """A JSON file of finished runs, with digests of the `settings` and `methods` that made them."""

    def __init__(self, path: str | os.PathLike[str], settings: Mapping[str, Any], methods: Mapping[str, Any]) -> None:
        self.path = Path(path).expanduser()
        self.settings = {name: _digest(value) for name, value in settings.items()}
        self.methods = {name: _digest(value) for name, value in methods.items()}
        self.runs: list[dict[str, Any]] = []
        if self.path.exists():
            self._resume()
        # A path that cannot be written should fail now, not after the first run.
        self._write()

    def add(self, run: dict[str, Any]) -> None:
        """Record one more run."""
        self.runs.append(run)
        self._write()

    def _resume(self) -> None:
        try:
            stored = json.loads(self.path.read_text(encoding="utf-8"))
        except (ValueError, IsADirectoryError):
            stored = None
        if not isinstance(stored, dict) or stored.get("format") != _FORMAT:
            raise ValueError(f"{self.path} exists and is not a benchmark checkpoint. Pass another path.")
        if changed := [name for name, value in self.settings.items() if stored["settings"].get(name) != value]:
            raise ValueError(
                f"The checkpoint {self.path} belongs to another benchmark: it differs in {listing(changed)}. "
                "Pass another path, or delete the file to start again."
            )
        finished = {run["method"]: stored["methods"][run["method"]] for run in stored["runs"]}
        if changed := [name for name, value in finished.items() if self.methods.get(name, value) != value]:
            raise ValueError(
                f"The checkpoint {self.path} has runs of {listing(changed)} with other options or code. "
                "Give the method a new name, or pass another path."
            )
        self.methods, self.runs = finished | self.methods, stored["runs"]

    def _write(self) -> None:
        content = {"format": _FORMAT, "settings": self.settings, "methods": self.methods, "runs": self.runs}
        with staged(self.path) as draft:
            draft.write_text(json.dumps(content), encoding="utf-8")


def matrix_digest(matrix: Any) -> list[str]:
    """Digest a matrix's values, whichever way they are stored."""
    digests = [hashlib.sha256() for _ in range(3)]
    for _, block in iter_blocks(matrix):
        rows = sparse.csr_matrix(block, copy=True)
        rows.eliminate_zeros()
        for digest, part in zip(digests, (rows.data, rows.indices, np.diff(rows.indptr)), strict=True):
            digest.update(part.astype(np.float32 if part.dtype.kind == "f" else np.int64).tobytes())
    return [digest.hexdigest() for digest in digests]


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(_plain(value)).encode()).hexdigest()


def _plain(value: Any) -> Any:
    """Reduce a value to builtins that read the same in another process."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None or isinstance(value, str | bytes | int | float):
        return value
    if isinstance(value, Mapping | pd.Series | pd.DataFrame):
        return sorted(repr((str(key), _plain(item))) for key, item in value.items())
    if isinstance(value, set | frozenset):
        return sorted(repr(_plain(item)) for item in value)
    if isinstance(value, list | tuple | range | pd.Index):
        return [_plain(item) for item in value]
    if isinstance(value, partial):
        return _plain([value.func, value.args, value.keywords])
    if inspect.iscode(value):
        return _plain([value.co_code, value.co_names, value.co_consts])
    if inspect.isfunction(value) or inspect.ismethod(value):
        function: Any = getattr(value, "__func__", value)
        # Captured numbers and strings are settings; captured containers are more often logs or caches.
        captured = [x for x in inspect.getclosurevars(function).nonlocals.values() if isinstance(x, str | int | float)]
        return _plain([function.__code__, function.__defaults__, function.__kwdefaults__, captured])
    text = repr(value)
    return type(value).__qualname__ if " at 0x" in text else text
