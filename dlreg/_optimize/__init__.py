"""How an objective is maximised, and the diagnosis of limits."""
