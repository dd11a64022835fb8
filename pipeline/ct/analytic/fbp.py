"""This module chooses the kind of filtered back-projection that suits a scan's trajectory."""

from collections.abc import Callable
from functools import partial

from sinoflow.pipeline.ct.analytic.circular import circular_slab
from sinoflow.pipeline.ct.analytic.filtering import Filtering, Reader
from sinoflow.pipeline.ct.analytic.free import free_slab
from sinoflow.pipeline.ct.analytic.helical import helical_slab
from sinoflow.pipeline.ct.analytic.single_slice import interpolated_slab
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.straightening import straight, straightened_rays
from sinoflow.pipeline.grid import Array, Grid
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
    if geometry.is_posed and not geometry.is_free:
        geometry, read = straight(geometry), partial(straightened_rays, geometry, read)
    slab: Callable[..., Array] = (
        helical_slab if filtering.helix == "weighted" else interpolated_slab
    )
    slab = slab if geometry.is_helical else free_slab if geometry.is_free else circular_slab
    cluster, pieces = space.cluster, space.pieces
    shares = [0.0] * len(pieces)

    def watch(n: int, done: float, total: float, note: str = "") -> None:
        shares[n] = done / total
        progress(sum(shares), len(shares))

    task = cluster.share(partial(slab, geometry, read, filtering))
    watches = [silent if cluster.is_lazy else partial(watch, n) for n in range(len(pieces))]
    # Posed views are projected onto a slab as a part of its whole grid.
    wholes = [[grid] * geometry.is_free for grid in space.grids for _ in space.slabs]
    calls = zip(watches, pieces, wholes, strict=True)
    return make(cluster, _fbp, [(task, watch, piece, *whole) for watch, piece, whole in calls])


def _fbp(task: Callable[..., Array], progress: Progress, *grids: Grid) -> Array:
    return task(progress, *grids)
