"""Self-calibration finds the detector's true pose in each view from the data alone.

It is projection matching. A coarse image is fitted to the views, and the detector is moved until
the views agree best with that image's projections. Both are solved for together, by least squares.

The files use these terms.

- The *stated* geometry is the one that the user gave.
- A *move* is a correction to it. Four are *shared* by all views: two offsets, the lean and the
  slant. Each view also has a *shift* of its own, and shifts that jump about are a *shake*.
- A *merged* pixel is a block of the scan's own pixels. A *level* is one size of such blocks.
- A view's *terms* are its weighted cosine transform, in which all misfits are measured.
- A *lift* is a row offset, with the scan lowered so that its rows stay on the object.

Start reading at `refining.py`. It calls `matching.py` to find the moves, and `verdict.py` to keep
the real ones. Pairs of shifts are (channel, row), but `merged` is (rows, channels), as for binning.
"""
