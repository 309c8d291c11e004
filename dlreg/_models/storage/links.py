"""The stored form of a link."""

from __future__ import annotations

import inspect
from typing import Any

from statsmodels.genmod.families import links as statsmodels_links

from dlreg._models.storage.codec import required_class
from dlreg.families._links import ForeignLink, Link


def link_state(link: Link) -> Any:
    """Give a link's name, or the class and settings of a link object."""
    if not isinstance(link, ForeignLink):
        return link.name
    function, cls = link.function, type(link.function)
    if cls.__module__ != statsmodels_links.__name__:
        return {"class": cls, "attributes": vars(function)}
    # The lower-case spellings are subclasses, which statsmodels is removing.
    cls = cls.__mro__[1] if cls.__name__.islower() else cls
    names = inspect.signature(cls).parameters
    return {"name": cls.__name__, "settings": {name: getattr(function, name) for name in names}}


def link_from(state: Any) -> Any:
    """Invert `link_state`, to what the `links` option takes."""
    if isinstance(state, str):
        return state
    if "name" in state:
        return getattr(statsmodels_links, state["name"])(**state["settings"])
    link = object.__new__(required_class(state["class"]))
    vars(link).update(state["attributes"])
    return link
