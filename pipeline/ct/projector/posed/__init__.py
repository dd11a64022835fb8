"""This matched pair of projectors takes a pose for each view.

It is distance-driven, in two steps, as in shear-warp rendering (Lacroute and Levoy 1994). A plane
of voxels casts a shadow on any plane parallel to it that is only shifted and scaled. So the planes
are first summed on such a virtual detector, which is separable and vectorises (`sweep.py`). That is
then resampled once onto the real detector, however it lies (`warp.py`). Both steps weight by
overlap, so no weight is negative, and the weights of each voxel and of each pixel add up evenly.

axes    The grid's axes in the order of their roles: across the planes, across a plane's columns,
        and along a column, where the vector lanes run.
face    The rays of one view that run mostly along one axis, in one sense. Most views have one. Two
        faces overlap by a few degrees and fade into each other, so the model has no seam.
cell    A pixel of a face's virtual detector. At about half a voxel's width, it adds little blur.
strip   The cells of one vector of lanes, across all columns. They lie side by side in memory.
band    Two neighbouring strips, which share one walk across a plane's columns.
tile    A block of voxels that is copied, between zeros, to stay in the processor's cache.

All lengths in the kernels are in voxels, from the low corner of the whole grid.
"""
