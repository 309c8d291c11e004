"""Residuals and checks of fit."""
