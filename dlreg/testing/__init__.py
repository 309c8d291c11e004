"""Checks for a family that a user has declared."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from dlreg._exceptions import BoundaryWarning
from dlreg._models.base import DiscreteLifetimeModel
from dlreg.testing import _likelihood, _probabilities
from dlreg.testing._members import Fault, Member, given_member, plain_member, typical_members

__all__ = ["check_family"]


def check_family(
    cls: type[DiscreteLifetimeModel],
    params: Mapping[str, float] | Sequence[Mapping[str, float]] | None = None,
    rng: Any = 0,
) -> None:
    """Check that a family is a distribution, that its derivatives are right, and that it fits.

    At each set of parameters:

    - The survival function starts at 1, never rises and falls to 0, and the pmf sums to one. If
      a piece defines several of `survival`, `cdf` and `cumhaz`, they agree.
    - A transform does nothing at its `neutral` values.
    - Quantiles invert the cdf.
    - The score and the Hessian of a censored regression agree with sixth-order differences.
    - Every parameter changes the law, in a way that the others cannot make up for.

    At the first set, a regression on 1,000 simulated rows must be at least as likely as the truth,
    and a likelihood-ratio test must not reject the truth at the level 1e-6. Unlike a comparison of
    the estimates, that holds for weakly identified parameters too.

    Parameters
    ----------
    cls : type
        A subclass of `dlreg.DiscreteLifetimeModel`.
    params : dict or list of dict, optional
        Values of all parameters, on their natural scale. The default is three sets with moderate
        shapes and a median count near 8.
    rng : int or Generator, default 0
        The source of the default parameters and of the simulated rows.

    Raises
    ------
    AssertionError
        At the first check that fails. It gives the fault, the parameters and the likely remedy.

    Examples
    --------
    >>> dlreg.testing.check_family(dlreg.EDW)
    >>> dlreg.testing.check_family(dlreg.DW, params={"p": 0.999, "alpha": 2.5})
    """
    if not (isinstance(cls, type) and issubclass(cls, DiscreteLifetimeModel)):
        raise TypeError(
            f"check_family takes a subclass of dlreg.DiscreteLifetimeModel, not {cls!r}. Declare "
            "one with family = Discretized(...), and pass the class itself."
        )
    rng = np.random.default_rng(rng)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        for category in (BoundaryWarning, ConvergenceWarning):
            warnings.simplefilter("ignore", category)
        if params is None:
            plain = plain_member(cls)
            # Placing the median needs a formula that runs, and a main parameter that moves it.
            _run(_probabilities.check_main_parameter, plain)
            members = _run(typical_members, plain, rng)
        else:
            sets = [params] if hasattr(params, "keys") else params
            members = [given_member(cls, values) for values in sets]
            if not members:
                raise ValueError("params is empty. Give at least one dict, or leave it out.")
        for check in (
            _probabilities.check_formulas,
            _probabilities.check_survival,
            _probabilities.check_transforms,
            _probabilities.check_total,
            _probabilities.check_main_parameter,
            _probabilities.check_quantiles,
            _likelihood.check_derivatives,
            _likelihood.check_identification,
        ):
            for member in members:
                _run(check, member)
        _run(_likelihood.check_recovery, members[0], rng)


def _run(check: Callable[..., Any], member: Member, *args: Any) -> Any:
    """Run a check, and say in any failure which family and parameters it concerns."""
    try:
        return check(member, *args)
    except Fault as fault:
        raise AssertionError(f"{member}: {fault}") from None
    except Exception as error:
        raise AssertionError(f"{member} raised {type(error).__name__}: {error}") from error
