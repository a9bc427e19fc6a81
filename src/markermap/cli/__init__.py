"""The `markermap` command.

The modules that define commands import only click and the standard library, so that `--help` and simple mistakes are
answered at once. Each command imports the rest after it has checked its arguments.
"""

from markermap.cli._main import main

__all__ = ["main"]
