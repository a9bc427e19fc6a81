"""The package's logger, warnings and progress bars."""

import logging
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")

logger = logging.getLogger("markermap")
if not logger.handlers:
    logger.addHandler(logging.StreamHandler())
    logger.setLevel(logging.INFO)
    logger.propagate = False


def warn(message: str) -> None:
    """Issue a `UserWarning` that points at the caller's own line."""
    package = str(Path(__file__).parent)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


@contextmanager
def only_warnings_from(*names: str) -> Iterator[None]:
    """Silence other packages' chatter for a while."""
    levels = {other: other.level for other in map(logging.getLogger, names)}
    for other, level in levels.items():
        other.setLevel(max(level, logging.WARNING))
    try:
        yield
    finally:
        for other, level in levels.items():
            other.setLevel(level)


def listing(names: Iterable[object], most: int = 10) -> str:
    """Quote the first few names and count the rest."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def progress(steps: Iterable[T], description: str, *, total: int | None = None, show: bool = True) -> Iterable[T]:
    """Wrap `steps` in a progress bar that appears only once they have taken two seconds."""
    return tqdm(steps, desc=description, total=total, disable=not show, delay=2)
