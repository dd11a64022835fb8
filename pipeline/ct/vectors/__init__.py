"""Vectors give each view's pose as twelve numbers in mm, as ASTRA's `cone_vec` does.

They are the source (for a parallel beam, the rays' direction), the detector's centre, the step to
the next channel and the step to the next row. Here they are mostly arrays of (view, 4, 3).

A `Geometry` holds any poses as a *regular* scan, which is a circle or a helix, and each view's
*deviation* from that. So whatever crops, bins or offsets a regular scan does the same to any.
A scan with deviations is *posed*, and one whose deviations are large is *free*.

The *focus* is the point that the views look at, and a *shadow* the pixels behind an object or a
box. In the code, `first`, `centre`, `across` and `up` are a pose's four vectors, in that order.
"""
