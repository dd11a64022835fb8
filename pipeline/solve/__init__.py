"""Minimises a data term plus a prior. It knows nothing of scanners, of CT or of PET.

Start reading at `data_term.py`, which says what a solver may ask of the data, and at `driver.py`,
which holds the loop. Images are float32 (y, x, z) slabs, in 1/mm or in a unit of activity.
"""
