"""The solvers. Each file holds the update of one family of methods."""
