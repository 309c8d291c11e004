"""Random and absorbed effects: their blocks, and the objectives that take them out."""
