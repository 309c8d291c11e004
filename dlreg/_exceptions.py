"""The warnings and errors that dlreg defines."""

import re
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


# Other tools' keywords: a pattern, a keyword of ours that the same call takes, and the way here.
_FOREIGN_KEYWORDS = (
    (
        r"w|wts?|.*weights?",
        "freq_weights",
        "Use freq_weights if a row stands for that many identical rows, and prob_weights for a "
        "survey's sampling weights, or other inverse probabilities. Their standard errors differ.",
    ),
    (
        r"clusters?|groups|robust|vcov|vce",
        "cov_type",
        "For robust errors give cov_type='HC0', or cov_type='cluster' with cov_kwds={'groups': g}.",
    ),
    (r"fe|fixef|fixed_effects", "absorb", "Give the factors of fixed effects as absorb=."),
    (r"random|re_formula", "formulas", "Write a random effect in the formula, as (1 | g)."),
    (r"events?|censor.*", "status", "Use status=, with 1 for a failure and 0 for a censored row."),
    (r"entry", "truncation", "Use truncation=t for a row that is seen only if its count is > t."),
    (
        r"exog_infl|inflation|ziformula",
        "zero",
        "Use zero='inflate', with its covariates under 'inflate' in formulas= or exog_params=.",
    ),
)
# In a shorter word, one other letter often names something else, as pdf and cdf do.
_LONG_WORD = 5


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> str:
    """Word the refusal of a name, with the valid one that it misspells and then all of them."""
    valid = list(valid)
    match = misspelt(str(name), valid)
    hint = f" Did you mean {match!r}?" if match else ""
    for pattern, ours, advice in _FOREIGN_KEYWORDS:
        if not match and ours in valid and re.fullmatch(pattern, str(name).lower()):
            hint = f" {advice}"
    return f"Unknown {kind} {name!r}.{hint} The valid ones are: {', '.join(valid) or 'none'}."


def misspelt(name: str, valid: Iterable[str]) -> str | None:
    """Find the one valid name that differs only in case, punctuation or a slip of typing.

    A name that is merely similar, as mean is to median or HC1 to HC3, is another quantity.
    """
    words, same, near = _words(name), [], []
    for candidate in valid:
        theirs = _words(candidate)
        if "".join(words) == "".join(theirs):
            same.append(candidate)
        elif len(words) == len(theirs):
            unlike = [pair for pair in zip(words, theirs, strict=True) if pair[0] != pair[1]]
            if len(unlike) == 1 and _is_slip(*unlike[0]):
                near.append(candidate)
    found = same or near
    return found[0] if len(found) == 1 else None


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+(?:\.\d+)?|[^\w\s.-]", name.casefold())


def _is_slip(typed: str, word: str) -> bool:
    """Tell a plural, a doubled letter, two swapped ones, or one wrong letter in a long word."""
    if not (typed + word).isalpha() or typed[0] != word[0]:
        return False
    short, long = sorted((typed, word), key=len)
    at = next((i for i, letter in enumerate(short) if letter != long[i]), len(short))
    if len(short) == len(long):
        swapped = (
            short[at : at + 2] == long[at : at + 2][::-1] and short[at + 2 :] == long[at + 2 :]
        )
        return swapped or (len(short) >= _LONG_WORD and short[at + 1 :] == long[at + 1 :])
    if short[at:] != long[at + 1 :]:
        return False
    return long[at:] == "s" or long[at] == long[at - 1] or len(long) >= _LONG_WORD


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however deep in the library this is called."""
    level, frame = 2, sys._getframe(1)
    while frame.f_back is not None and _is_library(frame.f_globals.get("__name__", "")):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in ("dlreg", "statsmodels", "numpy", "functools", "contextlib")
