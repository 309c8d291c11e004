"""The results of a fit, and the objects that their members return."""
