"""CT's system model is a matched pair of distance-driven projectors (De Man and Basu 2004).

Each weight is the product of a transaxial factor (`taps.py`) and an axial one (`axial.py`).
The kernels use these terms:

column     All the voxels of a slab at one (y, x). They lie side by side in memory.
tile       A square of columns that is small enough to stay in the processor's cache.
box        The rectangular part of one tile that is projected.
frame      The rectangle of the grid that a flat array of columns holds, and its slices.
group      The views that have the same angle, and so the same transaxial weights. On a helix
           there is one in each turn. Each of them is a *member*.
beam       The strip of the transaxial plane between the two edges of one channel.
line       A row of a tile's columns, across the axis (x or y) along which a beam mostly runs.
tap        A column that a beam covers on one line. Its weight is the share of the beam's width
           that it covers, times the path in mm from one line to the next.
candidate  A column that may be a tap. Every line gets the same number, so that they can be
           worked out as vectors. To *collect* them is to drop those that have no weight.
profile    The weighted sum of the columns of a beam's taps: one value for each slice.
depth      The position along a beam, which is 0 at the source and 1 at the detector.
knot       A line at which the heights of a cone beam's rows are worked out. Each has a profile.
stretch    The lines between two neighbouring knots. Its taps are shared between the two.
"""
