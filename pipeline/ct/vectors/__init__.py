"""Vectors give each view's pose as twelve numbers in mm, as ASTRA's `cone_vec` does.

They are the source (for a parallel beam, the rays' direction), the detector's centre, the step to
the next channel and the step to the next row. Here they are mostly arrays of (view, 4, 3).

A `Geometry` holds any poses as a *regular* scan, which is a circle or a helix, and each view's
*deviation* from that. So whatever crops, bins or offsets a regular scan does the same to any.
"""
