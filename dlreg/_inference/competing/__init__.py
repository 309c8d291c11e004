"""Competing risks: each cause has a count of its own, and only the least is seen."""
