"""Numerical building blocks, which know nothing of families or data."""
