"""Settings of the manual's site. Build it with ``sphinx-build -W docs build/site``."""

import re
from pathlib import Path
from typing import Any

project = html_title = "dlreg"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"
add_module_names = False
napoleon_use_ivar = True
napoleon_use_rtype = False


def _front_page(app: Any, name: str, source: list[str]) -> None:
    """Show the README as the front page, with the contents in the order of its table."""
    if name == "index":
        text = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
        pages = re.findall(r"\]\(docs/([\w-]+)\.\w+\)", text.partition("## Manual")[2])
        contents = "\n".join(["```{toctree}", ":hidden:", *dict.fromkeys(pages), "```"])
        source[0] = f"{text.replace('](docs/', '](')}\n{contents}\n"


def _only_own_members(app: Any, kind: str, name: str, member: Any, skip: bool, options: Any) -> Any:
    """Leave out what a class merely inherits from statsmodels."""
    function = getattr(member, "fget", None) or getattr(member, "func", member)
    is_foreign = not str(getattr(function, "__module__", "")).startswith("dlreg")
    return True if kind == "class" and is_foreign else None


def setup(app: Any) -> None:
    """Connect the functions above."""
    app.connect("source-read", _front_page)
    app.connect("autodoc-skip-member", _only_own_members)
