"""The lasso and the elastic net: a second solver, on standardised columns that are not rotated."""
