"""A stage's result as an xarray tree: how it is labelled, written, read back and compared."""
