"""Small real data sets from the literature on discrete lifetimes."""

from importlib import resources

import pandas as pd

__all__ = ["describe", "load", "names"]

_TIME_COLUMNS = "Columns: time, and periods = floor(time)."
_DESCRIPTIONS = {
    "aarset_devices": (
        f"Lives of 50 devices, with a bathtub hazard.\n{_TIME_COLUMNS}\nSource: Aarset (1987)."
    ),
    "aluminium_fatigue": (
        "Fatigue lives of 101 aluminium specimens at a maximum stress of 31,000 psi.\n"
        "Column: kilocycles.\n"
        "Source: Birnbaum and Saunders (1969)."
    ),
    "greek_fires": (
        "123 counts of forest fires in Greece in July and August 1998, without covariates.\n"
        "Column: fires.\n"
        "Source: Karlis and Xekalaki (2001), as tabulated by Nekoukhou and Bidram (2015)."
    ),
    "lawless_components": (
        f"Lives of 15 electronic components.\n{_TIME_COLUMNS}\nSource: Lawless (2003)."
    ),
    "montesinho_fires": (
        "Forest fires recorded in Montesinho park, Portugal, in total for each of the 84 pairs "
        "of month and weekday.\n"
        "Columns: fires, month, weekday, weekend (0 or 1), and days, the number of such calendar "
        "days from 2000 to 2003.\n"
        "Source: tallied from the Forest Fires data of Cortez and Morais (2007), UCI Machine "
        "Learning Repository. Secondary sources give its licence as CC BY 4.0."
    ),
    "red_mites": (
        "European red mites on each of 150 apple leaves.\n"
        "Column: mites.\n"
        "Source: as tabulated by Gupta and Ong (2004)."
    ),
    "software_failures": (
        "Software failures in each of 62 weeks.\nColumn: failures.\nSource: Nikora and Lyu (1996)."
    ),
}


def names() -> list[str]:
    """List the bundled data sets.

    Returns
    -------
    list of str
        The names that `load` and `describe` accept.
    """
    return list(_DESCRIPTIONS)


def describe(name: str) -> str:
    """Describe a data set.

    Parameters
    ----------
    name : str
        One of `names`.

    Returns
    -------
    str
        What was counted, the columns, and whom to credit.
    """
    _check_name(name)
    return _DESCRIPTIONS[name]


def load(name: str) -> pd.DataFrame:
    """Load a data set.

    Parameters
    ----------
    name : str
        One of `names`.

    Returns
    -------
    DataFrame
        A new frame at every call.
    """
    _check_name(name)
    with resources.files(__name__).joinpath(f"{name}.csv").open() as file:
        return pd.read_csv(file)


def _check_name(name: str) -> None:
    if name not in _DESCRIPTIONS:
        raise ValueError(f"Unknown data set {name!r}. Choose from: {', '.join(_DESCRIPTIONS)}.")
