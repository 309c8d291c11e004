"""Everything computed from a finished fit."""
