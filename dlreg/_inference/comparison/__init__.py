"""Tests and rankings of one model against another."""
