"""Predicted quantities, with their errors and intervals."""
