"""The ways to fit a method: a solver, heads in Lightning, or a whole network."""
