"""Regression with discrete lifetime distributions."""
