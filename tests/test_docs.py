"""Runs the code in the README and the manual, and checks their output and links.

The ``python`` blocks of a page run in order, as one script. A ``text`` block right after one is
what it prints. In that block a line ``...`` stands for any lines, and ``...`` at the end of a line
for the rest of it.
"""

import contextlib
import io
import re
import sys
import warnings
from decimal import Decimal
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# It is not in the test extra, so its block runs only where it is installed.
OPTIONAL = "marginaleffects"

FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"(-?\d+(?:\.\d*)?(?:e[-+]?\d+)?)")
# Clocks, the rules of tables, and the footer of a Series, whose dtype depends on pandas.
IGNORED = re.compile(r"\b(Date|Time):|\bdtype: \w+$|^[-=\s]*$")


class Example(NamedTuple):
    line: int
    code: str
    output: str | None


def examples(text):
    fences = list(FENCE.finditer(text))
    for fence, after in zip(fences, [*fences[1:], None], strict=False):
        if fence[1] == "python":
            prints = after and after[1] == "text" and not text[fence.end() : after.start()].strip()
            line = text.count("\n", 0, fence.start(2))
            yield Example(line, fence[2], after[2] if prints else None)


def run(page):
    """Yield each example with what it printed. A warning that it does not catch is an error."""
    for example in examples(page.read_text(encoding="utf-8")):
        # The blank lines make a traceback point at the line of the page.
        code = compile("\n" * example.line + example.code, str(page), "exec")
        with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()) as printed:
            warnings.simplefilter("error")
            # Libraries deprecate each other's names, which no reader of the page sees.
            warnings.filterwarnings(
                "ignore", category=DeprecationWarning, module="(?!dlreg|__main__)"
            )
            try:
                exec(code, vars(sys.modules["__main__"]))
            except ModuleNotFoundError as error:
                if error.name != OPTIONAL:
                    raise
                continue
        yield example, printed.getvalue()


def same_number(shown, printed):
    """Allow one unit in the last decimal shown. Whole numbers must be equal."""
    shown, printed = Decimal(shown), Decimal(printed)
    exponent = shown.as_tuple().exponent
    return abs(shown - printed) <= (Decimal(10) ** exponent if exponent else 0)


def same_line(shown, printed):
    is_cut = shown.endswith("...")
    ours, theirs = (
        ["".join(part.split()) for part in NUMBER.split(line)]
        for line in (shown.removesuffix("..."), printed.removesuffix("..."))
    )
    if is_cut and len(theirs) >= len(ours):
        theirs = [*theirs[: len(ours) - 1], theirs[len(ours) - 1][: len(ours[-1])]]
    return (
        len(ours) == len(theirs)
        and ours[::2] == theirs[::2]
        and all(map(same_number, ours[1::2], theirs[1::2]))
    )


def same_lines(shown, printed):
    if not shown:
        return not printed
    if shown[0] == "...":
        return any(same_lines(shown[1:], printed[i:]) for i in range(len(printed) + 1))
    return bool(printed) and same_line(shown[0], printed[0]) and same_lines(shown[1:], printed[1:])


def same_output(shown, printed):
    def lines(text):
        return [line.strip() for line in text.splitlines() if not IGNORED.search(line)]

    return same_lines(lines(shown), lines(printed))


def anchors(page):
    prose = FENCE.sub("", page.read_text(encoding="utf-8"))
    headings = re.findall(r"^#+ (.*)$", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text(encoding="utf-8")))
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)", prose):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    return broken


@pytest.fixture
def as_a_script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "100")  # pandas fits a frame to the terminal
    monkeypatch.setitem(sys.modules, "__main__", ModuleType("__main__"))
    plt.switch_backend("Agg")
    yield
    plt.close("all")


@pytest.mark.usefixtures("as_a_script")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_code_runs_and_prints_what_is_shown(page):
    differences = [
        f"{page.name}:{example.line} shows\n{example.output}\nbut prints\n{printed}"
        for example, printed in run(page)
        if example.output is not None and not same_output(example.output, printed)
    ]
    assert not differences, "\n".join(differences)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_resolve(page):
    assert broken_links(page) == []


@pytest.mark.parametrize(
    ("shown", "printed", "is_same"),
    [
        ("a  1.234\n=====\nDate: Mon", "a 1.235\n===\nDate: Tue", True),
        ("a 0.0\ndtype: object", "a -0.0\ndtype: str", True),
        ("a 1.2e-05", "a 1.3e-05", True),
        ("a\n...\nd", "a\nb\nc\nd", True),
        ("row 1 is ...", "row 1 is one of 2", True),
        ("a 1.234", "a 1.236", False),
        ("a 1.2e-05", "a 1.2e-06", False),
        ("a 12", "a 13", False),
        ("a 1.5", "a -1.5", False),
        ("a 1.5", "b 1.5", False),
        ("a 1.5", "a nan", False),
        ("a", "a\nb", False),
        ("a\n...\nd", "a\nb\nc", False),
        ("row 1 is ...", "row 2 is one of 2", False),
    ],
)
def test_the_comparison_of_outputs(shown, printed, is_same):
    assert same_output(shown, printed) is is_same


@pytest.mark.usefixtures("as_a_script")
def test_a_faulty_page_is_caught():
    page = Path("page.md")
    page.write_text(
        "# A title\n[a](#a-title) [b](#gone) [c](gone.md) [d](https://example.org)\n"
        "```python\nimport warnings\nprint(1)\n```\n\n```text\n2\n```\n"
        "```python\nwarnings.warn('stray')\n```\n"
    )
    assert broken_links(page) == ["#gone", "gone.md"]
    steps = run(page)
    example, printed = next(steps)
    assert (example.output, printed) == ("2\n", "1\n")
    with pytest.raises(UserWarning, match="stray"):
        next(steps)
