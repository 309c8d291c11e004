"""The statsmodels face of the library: models, results and their storage."""
