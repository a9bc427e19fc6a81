"""Print the library's messages as plain lines."""

import logging
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from markermap._messages import logger, only_warnings_from
from markermap.cli._status import print_above

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+")
_FOR_DEVELOPERS = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ImportWarning, ResourceWarning)
_HARMLESS = ("(Observation|Variable) names are not unique", "Writing zarr v2 data", r"Glyph \d+ .* missing from")
_CHATTY_LOGGERS = ("lightning.fabric.utilities.seed", "matplotlib.font_manager")

# What the running command has said so far.
_said: dict[str, None] = {}


def one_line(text: object) -> str:
    """Return text without line breaks, or codes that a terminal would act on."""
    return _CONTROL_CHARACTERS.sub(" ", str(text)).strip()


def first_few(names: list[str], most: int) -> str:
    """Join the first names and count the rest."""
    return one_line(", ".join(names[:most])) + f" and {len(names) - most:,} more" * (len(names) > most)


def say(message: str) -> None:
    """Print a note on standard error, unless it was printed before."""
    if (line := one_line(message)) not in _said:
        _said[line] = None
        print_above(line)


def said_so_far() -> list[str]:
    """Return the notes and warnings that the command has printed."""
    return list(_said)


def forget_all_but(lines: list[str]) -> None:
    """Start afresh for the next section, whose notes are then printed, and whose warnings reported, as its own."""
    _said.clear()
    _said.update(dict.fromkeys(lines))


def warnings_so_far() -> list[str]:
    """Return the warnings that the command has printed."""
    return [line.removeprefix("Warning: ") for line in _said if line.startswith("Warning: ")]


def silenced() -> AbstractContextManager[None]:
    """Hide the log lines of a step that the user did not ask for by name."""
    return only_warnings_from("markermap")


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    # Judged here and not by filters, which dependencies change when they are imported.
    if not issubclass(category, _FOR_DEVELOPERS) and not re.match("|".join(_HARMLESS), str(message)):
        say(f"Warning: {message}")


@contextmanager
def plain_messages() -> Iterator[None]:
    """Route the package's log and all warnings through `say`, for the length of one command."""
    _said.clear()
    if hasattr(sys.stdout, "reconfigure"):
        # A name that the terminal's code page lacks must not fail a finished run.
        sys.stdout.reconfigure(errors="backslashreplace")
    handlers, logger.handlers = logger.handlers, [_Handler()]
    were_disabled = {chatty: chatty.disabled for chatty in map(logging.getLogger, _CHATTY_LOGGERS)}
    try:
        for chatty in were_disabled:
            chatty.disabled = True
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = _show_warning
            yield
    finally:
        logger.handlers = handlers
        for chatty, disabled in were_disabled.items():
            chatty.disabled = disabled
