"""Several images from one scan, and one image from several bed positions.

A *frame* is one image of a series: a stretch of time or, in a gated scan, all the stretches of one
gate. A *schedule* says which frame each moment belongs to. The *whole* scan is all of its events
together. It gives what the frames share: the dead crystals, the grid and the scatter's scale.
"""
