"""Self-calibration finds the detector's true pose in each view from the data alone.

It is projection matching. A coarse image is fitted to the views, and the detector is moved until
the views agree best with that image's projections. Both are solved for together, by least squares.
"""
