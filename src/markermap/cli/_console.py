"""Print the library's messages as plain lines that name flags instead of Python arguments."""

import logging
import re
import shlex
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import click

from markermap._messages import logger, setting, shell_flags
from markermap.cli._status import print_above

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+")
_ARGUMENT = re.compile(r"`(\w+)(?:=([^`]*))?`")
_NOT_FOUND = re.compile(r"(\d+) of (--\w+|GENES|`[^`]+`) not found (?=in the )")
_READING_FLAG = re.compile(r"--(layer|raw|modality|table|orientation|genome|feature-type|sheet)\b")
# Advice that only a Python user could follow, and what a shell user can do instead.
_REPHRASED = {
    "`impute(genes=...)`": "--genes",
    "`impute(store='out.zarr')`": "a .zarr output (--zarr in `annotate`)",
    "`alpha > 0`": "`alpha` above 0",
    "Give them as `ensembl_ids`, or fill them in before ordering": "Fill them in before ordering from xenium.csv",
    ", or bin this one with `pandas.qcut(..., labels=False)`": "",
    " (for example with `numpy.nan_to_num`)": "",
    "the query's `var_names`": "the query's gene names",
    "Call `obs_names_make_unique()` first": "Give each cell a name of its own",
    "`predict`, `impute` and `annotate` correct it if `rescale` is left at 'auto'": (
        "Leave out --no-rescale to correct it"
    ),
    "use `mm.tl.annotate`": "give `markermap annotate` the reference",
    "`annotate` leaves": "`markermap annotate` leaves",
    "Register counts": "Choose counts",
}
_FOR_DEVELOPERS = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ImportWarning, ResourceWarning)
_HARMLESS = ("(Observation|Variable) names are not unique", "Writing zarr v2 data", r"Glyph \d+ .* missing from")
_CHATTY_LOGGERS = ("lightning.fabric.utilities.seed", "matplotlib.font_manager")

# The running command's flag for each argument of the library, and what the command has said so far.
_flags: dict[str, str] = {}
_said: dict[str, None] = {}
_rewrites: list[Callable[[str], str]] = []


def one_line(text: object) -> str:
    """Return text without line breaks, or codes that a terminal would act on."""
    return _CONTROL_CHARACTERS.sub(" ", str(text)).strip()


def name_flags(ctx: click.Context) -> None:
    """Learn the flags of the command that is about to run. Its parameters have the library's names."""
    select = getattr(ctx.find_root().command, "commands", {}).get("select", ctx.command)
    # These commands can only advise on how a model should have been trained.
    uses_a_model = ctx.command.name in ("annotate", "impute")
    _flags.update({p.name: f"select {p.opts[0]}" for p in select.params if p.name and uses_a_model})
    for parameter in ctx.command.params:
        is_option = isinstance(parameter, click.Option)
        _flags[str(parameter.name)] = parameter.opts[0] if is_option else parameter.human_readable_name


def in_shell_terms(message: str) -> str:
    """Return a message on one line, with arguments such as `on_absent='warn'` as the flags that set them."""

    def as_flag(match: re.Match[str]) -> str:
        flag, value = _flags.get(match[1]), match[2]
        if flag is None:
            return match[0]
        if value == "False":
            return flag.replace("--", "--no-")
        return flag if value in (None, "", "True") else f"{flag} {shlex.quote(value.strip(chr(39)))}"

    for python, shell in _REPHRASED.items():
        message = message.replace(python, shell)
    message = one_line(_ARGUMENT.sub(as_flag, re.sub(r"\s*\n\s*", " ", message)))
    message = _NOT_FOUND.sub(_as_a_sentence, message)
    return _rewrites[-1](message) if _rewrites else message


def _as_a_sentence(match: re.Match[str]) -> str:
    return f"{match[1]} of the names in {match[2].strip('`')} {'is' if match[1] == '1' else 'are'} not "


@contextmanager
def known_as(**flags: str) -> Iterator[None]:
    """Name the flags behind arguments such as `sheet`, which several of a command's files have."""
    try:
        yield
    except ValueError as error:
        raise ValueError(_ARGUMENT.sub(lambda match: flags.get(match[1], match[0]), str(error))) from error


@contextmanager
def about_the_reference() -> Iterator[None]:
    """In `annotate`, point advice on reading a file to the reference's flags, and not to the sections'."""
    _rewrites.append(partial(_READING_FLAG.sub, r"--reference-\1"))
    try:
        yield
    except ValueError as error:
        raise ValueError(f"In the reference: {in_shell_terms(str(error))}") from error
    finally:
        _rewrites.pop()


def say(message: str) -> None:
    """Print a note on standard error, unless it was printed before."""
    if (line := in_shell_terms(message)) not in _said:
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


@contextmanager
def silenced() -> Iterator[None]:
    """Hide the log lines of a step that the user did not ask for by name."""
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        logger.setLevel(level)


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
    _flags.clear()
    _said.clear()
    if hasattr(sys.stdout, "reconfigure"):
        # A name that the terminal's code page lacks must not fail a finished run.
        sys.stdout.reconfigure(errors="backslashreplace")
    handlers, logger.handlers = logger.handlers, [_Handler()]
    were_disabled = {chatty: chatty.disabled for chatty in map(logging.getLogger, _CHATTY_LOGGERS)}
    try:
        for chatty in were_disabled:
            chatty.disabled = True
        with warnings.catch_warnings(), setting(shell_flags, _flags):
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = _show_warning
            yield
    finally:
        logger.handlers = handlers
        for chatty, disabled in were_disabled.items():
            chatty.disabled = disabled
