"""Simulation and the bootstrap."""
