"""The warnings and errors that dlreg defines."""

import difflib
import sys
import warnings
from collections.abc import Iterable


class BoundaryWarning(UserWarning):
    """The likelihood has no ordinary maximum: it is highest at a limit of the parameters.

    The result's ``boundary`` says which parameters run where, and what to fit instead.
    """

    __module__ = "dlreg"


class UnknownKeywordError(TypeError, ValueError):
    """A keyword is misspelt. Python raises TypeError for that, and statsmodels ValueError."""


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> str:
    """Word the refusal of a name, with the nearest valid one and then all of them."""
    valid = list(valid)
    close = difflib.get_close_matches(str(name), valid, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return f"Unknown {kind} {name!r}.{hint} The valid ones are: {', '.join(valid) or 'none'}."


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however deep in the library this is called."""
    level, frame = 2, sys._getframe(1)
    while frame.f_back is not None and _is_library(frame.f_globals.get("__name__", "")):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in ("dlreg", "statsmodels", "numpy", "functools", "contextlib")
