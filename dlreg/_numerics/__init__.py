"""Numerical building blocks, which know nothing of families or data.

Nothing here silences numpy: the public entry points do, with ``np.errstate``.
"""

from dlreg._numerics import rules  # noqa: F401  (teaches jets numpy's functions)
