"""PET's geometric model, P_geom: a fast projector for rings, and a general one for any crystals.

Beside the terms that `geometry` defines, the projectors and the scatter model use these:

- An *aperture* is a crystal as the photons of one pair see it: how many it stops, and where. The
  two apertures of each pair are held in an array called `ends`.
- A *tube* is a pair's tube of response as seen along z: the pixels that its rays cross, and their
  mean length in each. Each of those pixels is an *entry* of the tube.
- A tube is cut along its length into equal *bins*, and a *knot* is a boundary of these. A pixel is
  shared between the two knots around it by linear interpolation, so each knot has a triangular
  weight, its *hat*.
- A *tap* is one weight of an axial kernel: how much a plane takes from one slice at one knot.
- A *node* is one of the few crystals between which scatter is simulated.
- An image's *columns* are its voxels in (y, x, z) order, so that z is contiguous in memory. They
  have nothing to do with columns of crystals.
- A *lane* is one element of a SIMD vector.
"""
