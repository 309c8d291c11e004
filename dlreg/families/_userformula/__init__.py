"""The evaluation of a baseline that a user wrote as a formula. No built-in family uses it.

- `baseline` turns the formula into what `Discretized` needs of any baseline, and `law` into a law.
- `functions` is the table of what a formula may call.
- `logs` and `splits` (with `wide`) are the two kinds of number that a formula receives, so that
  it keeps its digits in both tails. Split numbers are slower, and serve where logarithms fail.
- `stops` finds where the survival becomes zero, and `tracing` what a formula's form allows.
"""

from dlreg.families._userformula import functions  # noqa: F401  (gives the numbers their rules)
