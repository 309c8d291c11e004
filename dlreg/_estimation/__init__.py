"""Likelihoods of weighted intervals, and the search for their maximum."""
