"""The package's logger, warnings and progress bars."""

import logging
import shlex
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")

# While this is set, it is told each step's name, how much of it is done and of how much, and no bars are drawn.
watcher: ContextVar[Callable[[str, int, int | None], None] | None] = ContextVar("watcher", default=None)
# While this is set, the caller is the shell. It holds the flag for each argument that has one.
shell_flags: ContextVar[Mapping[str, str] | None] = ContextVar("shell_flags", default=None)
_renamed: ContextVar[tuple[Mapping[str, str], ...]] = ContextVar("renamed", default=())

logger = logging.getLogger("markermap")
if not logger.handlers:
    logger.addHandler(logging.StreamHandler())
    logger.setLevel(logging.INFO)
    logger.propagate = False


def option(name: str, *value: object) -> str:
    """Name an argument, and the value to give it if any, as the caller spells it: `rescale=False` or --no-rescale."""
    for names in reversed(_renamed.get()):
        name = names.get(name, name)
    if (flag := (shell_flags.get() or {}).get(name)) is None:
        return f"`{'='.join([name, *(f'{each:g}' if isinstance(each, float) else repr(each) for each in value)])}`"
    if not value or value[0] is True:
        return flag
    if value[0] is False:
        return flag.replace("--", "--no-")
    items = value[0] if isinstance(value[0], list) else value
    return f"{flag} {shlex.quote(','.join(format(item, 'g' if isinstance(item, float) else '') for item in items))}"


def for_caller(*, python: str, shell: str) -> str:
    """Return the advice that the caller can follow."""
    return python if shell_flags.get() is None else shell


@contextmanager
def known_as(**names: str) -> Iterator[None]:
    """Make `option` call arguments what the caller does, as in `known_as(layer="reference_layer")`."""
    with setting(_renamed, (*_renamed.get(), names)):
        yield


@contextmanager
def setting(variable: ContextVar[T], value: T) -> Iterator[None]:
    """Give a context variable a value for a while."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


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
    if (watch := watcher.get()) is not None:
        return _watched(steps, description, len(steps) if isinstance(steps, Sized) else total, watch)
    return tqdm(steps, desc=description, total=total, disable=not show, delay=2)


def _watched(
    steps: Iterable[T], description: str, total: int | None, watch: Callable[[str, int, int | None], None]
) -> Iterator[T]:
    watch(description, 0, total)
    for done, step in enumerate(steps, 1):
        yield step
        watch(description, done, total)
    watch(description, 0, 0)
