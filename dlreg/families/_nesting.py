"""The names of families, and which family contains which."""

from __future__ import annotations

from collections.abc import Hashable

from dlreg.families._family import Family

_NAMED: dict[Hashable, tuple[str, Family]] = {}


def register(name: str, family: Family) -> None:
    """Name a family. The first name given to a declaration stays."""
    _NAMED.setdefault(family._signature, (name, family))


def named(family: Family) -> tuple[str, Family] | None:
    """Give the name and the registered declaration of a family, whose `_slots` match its own."""
    return _NAMED.get(family._signature)
