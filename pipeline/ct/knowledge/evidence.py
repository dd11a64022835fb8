"""Holds the user's support, bound and first image against the data, before any iteration."""

import math

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.ct.analytic.coverage import is_limited_arc
from sinoflow.pipeline.ct.analytic.end_slices import sampled_slices
from sinoflow.pipeline.ct.knowledge.known import Known
from sinoflow.pipeline.ct.layout import Layout, radii_mm
from sinoflow.pipeline.ct.projector.model import CtModel
from sinoflow.pipeline.ct.sinogram import Sinogram
from sinoflow.pipeline.ct.spectral.model import Polychromatic
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks, each
from sinoflow.pipeline.solve.body import Body
from sinoflow.pipeline.solve.methods import method_of
from sinoflow.pipeline.solve.model import Space
from sinoflow.pipeline.solve.pointwise import partial_sums, totals
from sinoflow.pipeline.spec.ct import CtRecon

SAMPLED_VIEWS, SAMPLED_SHARE = 12, 1 / 24  # the rays of so many views, or of this share, are tested
SIGMAS, RIM = 4, 0.05  # a ray may be off by so much noise, and by this share of a typical one
LEEWAY = 1.15  # times the bound: hardening and ringing lift an image so far
CUT_RAYS, CUT_VOXELS = 0.0005, 0.005  # shares of the object outside the support that are told of
CAPPED = 0.01  # the same for its share above the bound
OTHER_UNIT, FAINT = 10, 0.1  # a first image's rms over that of FBP


def about_known(
    known: Known,
    recon: CtRecon,
    sinogram: Sinogram,
    layout: Layout,
    space: Space,
    fbp: Blocks,
    beam: Polychromatic | None,
) -> list[str]:
    """Return warnings for what the data contradict, and refuse a first image in another unit."""
    warnings = known.warnings + _about_first(known, recon, fbp)
    if not known.constrains:
        return warnings
    whole, cut, capped = sinogram.of_used_views(), False, 0.0
    if not is_limited_arc(whole.geometry):
        cut, capped = _seen_by_fbp(known, whole, layout, space, fbp)
    if method_of(recon, "ct").solver:
        used = sinogram.within(layout).of_used_views()  # the layout counts all views
        misses, needed = _seen_by_rays(known, recon, used, layout, space, beam)
        cut, capped = cut or misses, capped or needed
    if cut:
        warnings.append(
            f"recon.support: the data show matter outside {recon.support}, so the image within it "
            "is wrong too. Widen the mask to hold all that is in the beam, and check its place and "
            "the order of its axes."
            + " If the object leaves the grid, remove recon.extend."
            * (recon.extend == "none")
        )
    if capped:
        warnings.append(
            f"recon.upper_per_mm: the data show {capped:.2g}/mm or more, so a bound of "
            f"{recon.upper_per_mm:g} makes the image wrong. Raise it, and check that it is in 1/mm."
        )
    return warnings


def _about_first(known: Known, recon: CtRecon, fbp: Blocks) -> list[str]:
    if not known.first:
        return []
    sums = [partial_sums(_given_squares, image, known.first) for image in (known.first, fbp)]
    own, usual = totals(sums)
    factor = math.sqrt(own / usual) if usual else 1.0
    found = f"recon.start: {recon.start} has {factor:.2g} times the values that the data show"
    if factor > OTHER_UNIT:
        raise InputError(f"{found}. Give it in 1/mm, and not in HU or grey values.")
    return [f"{found}, so it is a poor start. Check that it is in 1/mm."] * (factor < FAINT)


def _given_squares(image: Array, first: Array) -> Array:
    return np.where(np.isnan(first), 0, np.square(image, dtype=float))


def _seen_by_fbp(
    known: Known, sinogram: Sinogram, layout: Layout, space: Space, fbp: Blocks
) -> tuple[bool, float]:
    """Return whether FBP has matter outside the support, and its level above the bound, or 0."""
    sampled = sampled_slices(sinogram.geometry, space.grid)
    slices = Blocks(space.cluster, tuple(sampled[None, None, a:b] for a, b in space.slabs))
    field = space.planes(radii_mm(space.grid) <= sinogram.geometry.field_radius_mm)
    image = space.level(fbp)
    allowed = space.level(known.allowed) if known.allowed else np.ones((1, 1, 1), np.float32)
    limits = Body.of(image, slices).threshold, known.upper_per_mm
    sums = each(_beyond_limits, image, allowed, field, slices, *limits).fetch()
    mass, outside, above, count = np.sum(sums, axis=0).tolist()
    is_capped = count and above - count * known.upper_per_mm > CAPPED * mass
    return outside > CUT_VOXELS * mass, above / count if is_capped else 0.0


def _beyond_limits(
    slab: Array, allowed: Array, field: Array, slices: Array, threshold: float, upper: float
) -> Array:
    """Return the object's sum, that outside the support, and the sum and count above the bound.

    Only voxels count whose eight neighbours agree, which noise and thin streaks hardly do.
    """
    sums, allowed = np.zeros(4), np.broadcast_to(allowed, slab.shape)
    for z in np.flatnonzero(slices).tolist():
        plane = slab[:, :, z] * field[:, :, 0]
        outside = ndimage.minimum_filter(plane * (1 - allowed[:, :, z]), 3) > threshold
        above = ndimage.minimum_filter(plane, 3) > LEEWAY * upper
        sums += [
            *(plane.sum(where=own) for own in (plane > threshold, outside, above)),
            above.sum(),
        ]
    return sums


def _seen_by_rays(
    known: Known,
    recon: CtRecon,
    sinogram: Sinogram,
    layout: Layout,
    space: Space,
    beam: Polychromatic | None,
) -> tuple[bool, float]:
    """Return whether rays meet matter beside the support, and the bound that they need, or 0.

    No line integral can exceed the bound times the ray's path through the support. That holds for
    any arc, however short.
    """
    views = sinogram.geometry.views
    count = max(SAMPLED_VIEWS, math.ceil(min(SAMPLED_SHARE, 1 / (recon.subsets or 1)) * views))
    # Steps of the golden ratio never fall into step with a helix's turns.
    some = sinogram.of_views(np.unique((np.arange(count) * 0.618034 % 1 * views).astype(int)))
    model = CtModel(some.geometry, space, 1, layout.radius_mm, recon.kernel)

    def read(views: Array, rows: slice) -> list[Array]:
        """Return the least that each line integral can be, and 0 for a ray without weight."""
        measured, counts = some.read(["line_integrals", "counts"], views, rows)
        counts = np.fmax(counts, 1e-6)
        least = measured - SIGMAS * np.sqrt(counts + some.noise_variance) / counts / some.log_scale
        least = least.clip(0)
        return [beam.response.linearised(least) if beam else least]

    ((least,),) = model.data(read, 1)
    allowed = known.allowed or space.planes(*layout.supports())
    paths_mm = model.forward(each(np.multiply, space.full(1), allowed), 0)
    mass, squares = totals([partial_sums(np.abs, least), partial_sums(np.square, least)])
    if not mass:
        return False, 0.0
    rays, upper = (least, paths_mm, RIM * squares / mass), known.own_bound(beam)
    missed = totals([partial_sums(_missed, *rays)])[0] if known.allowed else 0.0
    if upper == math.inf:
        return missed > CUT_RAYS * mass, 0.0
    above, through_mm = totals([partial_sums(_capped, *rays, upper, own) for own in rays[:2]])
    is_capped = missed <= CUT_RAYS * mass and above - upper * through_mm > CAPPED * mass
    needed = above / through_mm * known.upper_per_mm / upper if is_capped else 0.0
    return missed > CUT_RAYS * mass, needed


def _missed(least: Array, paths_mm: Array, margin: float) -> Array:
    return np.asarray(least * ((paths_mm <= 0) & (least > margin)))


def _capped(least: Array, paths_mm: Array, margin: float, upper: float, values: Array) -> Array:
    return np.asarray(values * ((paths_mm > 0) & (least > LEEWAY * upper * paths_mm + margin)))
