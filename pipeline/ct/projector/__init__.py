"""CT's system model: a matched pair of distance-driven projectors."""
