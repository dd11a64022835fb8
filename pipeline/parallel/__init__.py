"""Arrays in blocks, the Dask cluster that works on them, and the cores and memory it may use."""
