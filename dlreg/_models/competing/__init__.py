"""The model of competing risks, and its results."""
