"""This module chooses the kind of filtered back-projection that suits a scan's trajectory."""

from functools import partial

from sinoflow.pipeline.ct.analytic.circular import circular_slab
from sinoflow.pipeline.ct.analytic.filtering import Filtering, Reader
from sinoflow.pipeline.ct.analytic.helical import helical_slab
from sinoflow.pipeline.ct.analytic.single_slice import interpolated_slab
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.parallel.blocks import Blocks, make
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.solve.model import Space


def fbp(
    geometry: Geometry,
    read: Reader,
    space: Space,
    filtering: Filtering = Filtering(),
    progress: Progress = silent,
) -> Blocks:
    """Return the FBP image in 1/mm, as the space's slabs. Each slab's task reads its own views."""
    slab = helical_slab if filtering.helix == "weighted" else interpolated_slab
    slab = slab if geometry.is_helical else circular_slab
    watch = progress if len(space.pieces) == 1 and space.cluster.is_local else silent
    progress(0, 1)
    task = partial(slab, geometry, read, filtering, watch)
    return make(space.cluster, task, [(piece,) for piece in space.pieces])
