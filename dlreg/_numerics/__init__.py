"""Numerical building blocks, which know nothing of families or data.

Nothing here silences numpy: the public entry points do, with ``np.errstate``.
"""

from dlreg._numerics import incomplete, rules  # noqa: F401  (teach jets numpy and scipy)
