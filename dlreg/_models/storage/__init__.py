"""Saving, loading and copying models and results."""
