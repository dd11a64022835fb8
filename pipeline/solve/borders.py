"""The slices that a slab needs from its neighbours."""

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.solve.model import Space


def borders(space: Space, image: Blocks, depth: int = 1) -> tuple[Blocks, Blocks]:
    """Return the `depth` slices below each block and those above it, or None at the ends."""
    count = len(space.slabs)
    if count == 1 or depth == 0:
        nothing = Blocks(space.cluster, (None,) * len(image.parts))
        return nothing, nothing
    if min(stop - start for start, stop in space.slabs) < depth:
        raise InputError(f"recon.slabs: {count} slabs are too thin for the blur. Use fewer.")
    tops = space.cluster.cut(_slices, [(part, -depth, None) for part in image.parts])
    bottoms = space.cluster.cut(_slices, [(part, 0, depth) for part in image.parts])
    blocks = range(len(image.parts))
    below = tuple(tops[n - 1] if n % count else None for n in blocks)
    above = tuple(bottoms[n + 1] if (n + 1) % count else None for n in blocks)
    return Blocks(space.cluster, below), Blocks(space.cluster, above)


def _slices(slab: Array, start: int, stop: int | None) -> Array:
    return np.ascontiguousarray(slab[:, :, start:stop])


def with_borders(slab: Array, below: Array | None, above: Array | None) -> tuple[Array, slice]:
    """Return the slab between its borders, and the range of z in which it lies there."""
    start = 0 if below is None else below.shape[2]
    parts = [part for part in (below, slab, above) if part is not None]
    joined = np.concatenate(parts, axis=2) if len(parts) > 1 else slab
    return joined, slice(start, start + slab.shape[2])
