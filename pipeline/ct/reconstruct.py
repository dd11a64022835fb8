"""This module turns a calibrated CT scan into an FBP image and a problem for the solvers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sinoflow.pipeline.ct.analytic.end_slices import sampled_slices, with_end_slices
from sinoflow.pipeline.ct.analytic.fbp import fbp
from sinoflow.pipeline.ct.analytic.filtering import Filtering, extra_channels
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.layout import Layout
from sinoflow.pipeline.ct.preprocess.frames_reader import SCALED_PEAK
from sinoflow.pipeline.ct.projector.model import CtModel
from sinoflow.pipeline.ct.projector.scaled import ScaledModel
from sinoflow.pipeline.ct.projector.views import view_groups
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.solve.blur import FWHM_PER_SIGMA
from sinoflow.pipeline.solve.elementwise import ratio
from sinoflow.pipeline.solve.linear_term import LinearTerm
from sinoflow.pipeline.solve.methods import filled, method_of, subset_count
from sinoflow.pipeline.solve.model import Space
from sinoflow.pipeline.solve.pointwise import pointwise
from sinoflow.pipeline.solve.problem import Problem
from sinoflow.pipeline.solve.statistics import Emission, LeastSquares, Statistics, Transmission
from sinoflow.pipeline.spec.ct import CtRecon

SLAB_VOXELS = 1 << 26
# Rays that graze the object count many photons, but voxels model them worst. Trusted in full, they
# ring at its edge and slow the solver.
MODEL_ERROR = 1.0
FEATHERED_SHARE = 0.15  # the share of a helical scan's rows, at each end, whose weights taper
ONE_GRID_METHODS = ("icd", "abcd")
PATIENT_PEAK = 4.0  # the line integral across a body, for which Keesing set his tolerance


@dataclass(frozen=True)
class Sinogram:
    """A calibrated scan, whose views are read when they are needed.

    read(name, views) gives "line_integrals", "counts" or "scatter" as (view, channel, row). Counts
    are the primary photons, with a mean of blank · output · exp(−log_scale · line integral), and
    NaN where a ray was not measured. `blank` is (channel, row) in photons, and 0 for a bad pixel.
    """

    geometry: Geometry
    read: Callable[[str, Array], Array]
    blank: Array
    has_scatter: bool = False
    noise_variance: float = 0.0  # electronic, in photons²
    typical_photons: float = np.inf  # behind the object
    log_scale: float = 1.0
    output: Array | None = None  # the source's at each view, by default 1; 0 for one left out

    def of_used_views(self) -> "Sinogram":
        """Return a circular scan without the views that were left out. A helix keeps its steps."""
        if self.output is None or self.output.all() or self.geometry.is_helical:
            return self
        views = np.flatnonzero(self.output)
        read = partial(_read_only, self.read, views)
        geometry = self.geometry.select(views)
        return replace(self, geometry=geometry, read=read, output=self.output[views])

    def within(self, layout: Layout) -> "Sinogram":
        """Return the sinogram of only the views and rows that the layout uses."""
        read = partial(_read_within, self.read, layout.views[0], slice(*layout.rows))
        blank = np.ascontiguousarray(self.blank[:, slice(*layout.rows)])
        output = None if self.output is None else self.output[slice(*layout.views)]
        geometry = layout.used(self.geometry)
        return replace(self, geometry=geometry, read=read, blank=blank, output=output)

    def with_missing(self, layout: Layout) -> "Sinogram":
        """Return the sinogram with the rays that a complete scan would have had added as NaN.

        These are the rays that Method 2 estimates (Keesing 2009, §4.2).
        """
        geometry, sides = self.geometry, extra_channels(self.geometry, layout.radius_mm)
        wide = geometry.cropped((0, geometry.rows), (-sides[0], geometry.channels + sides[1]))
        extra = 0
        if geometry.is_helical:
            step_mm = np.ptp(geometry.z_mm) / (geometry.views - 1)
            spare_mm = layout.grid.size[2] * layout.grid.voxel_mm[2] - np.ptp(geometry.z_mm)
            extra = max(math.ceil(spare_mm / 2 / step_mm), 0)
            along = [np.unwrap(geometry.angles_deg, period=360), geometry.z_mm]
            angles_deg, z_mm = (np.pad(v, extra, "reflect", reflect_type="odd") for v in along)
            shifts_mm = np.pad(geometry.source_shift_mm, ((extra, extra), (0, 0)))
            wide = replace(wide, angles_deg=angles_deg, z_mm=z_mm, source_shift_mm=shifts_mm)
        read = partial(_read_with_missing, self.read, extra, geometry.views, sides)
        blank = np.pad(self.blank, (sides, (0, 0)), "maximum")
        output = None if self.output is None else np.pad(self.output, extra, constant_values=1)
        return replace(self, geometry=wide, read=read, blank=blank, output=output)


def _read_only(read: Callable[..., Array], used: Array, name: str, views: Array) -> Array:
    return read(name, used[views])


def _read_within(
    read: Callable[..., Array], first: int, rows: slice, name: str, views: Array
) -> Array:
    return np.ascontiguousarray(read(name, views + first)[:, :, rows])


def _read_with_missing(
    read: Callable[..., Array],
    extra: int,
    count: int,
    sides: tuple[int, int],
    name: str,
    views: Array,
) -> Array:
    data = read(name, np.clip(views - extra, 0, count - 1))
    data = np.pad(data, ((0, 0), sides, (0, 0)), constant_values=np.nan)
    data[(views < extra) | (views >= extra + count)] = np.nan
    return data


def resolved_recon(recon: CtRecon, geometry: Geometry, has_scatter: bool, noisy: bool) -> CtRecon:
    """Return [recon] with the defaults that follow from the method and the geometry filled in.

    Settings that cannot work together are refused. `noisy` says whether the spec gives an
    electronic noise.
    """
    if (
        recon.detector_blur_mm
        and recon.statistics is None
        and "poisson" in method_of(recon, "ct").statistics
    ):
        recon = recon.model_copy(update={"statistics": "poisson"})
    recon = filled(recon, "ct")
    name, analytic = recon.method, method_of(recon, "ct").solver is None
    if name.endswith("180") and not (geometry.is_helical and geometry.rows == 1):
        raise InputError(
            f"recon.method: '{name}' is for a helical scan of one row. Use 'fbp' or 'ifbp'."
        )
    if recon.detector_blur_mm and (recon.statistics == "wls" or name in ("am", "ml-trans", "mlem")):
        raise InputError(
            "recon.detector_blur_mm acts on counts. Use it with method 'mltr' or 'auto'."
        )
    if has_scatter and name in ("am", "ml-trans"):
        raise InputError(
            f"recon.method: '{name}' has no term for data.scatter. Use 'mltr' or 'auto'."
        )
    if recon.missing == "estimate" and name != "am":
        raise InputError(
            "recon.missing: estimating the missing rays is derived for method 'am' only."
        )
    if recon.statistics == "shifted-poisson" and not noisy:
        raise InputError(
            "recon.statistics: shifted Poisson needs calibrate.electronic_noise, in counts."
        )
    if recon.subsets and recon.subsets > geometry.views:
        raise InputError(
            f"recon.subsets: there are only {geometry.views} views. Use fewer subsets."
        )
    turns = (
        max(np.ptp(np.unwrap(geometry.angles_deg, period=360)) / 360, 1)
        if geometry.is_helical
        else 1
    )
    directions = int(min(view_groups(geometry).max() + 1, geometry.views / turns + 1))
    chosen = {
        "subsets": subset_count(recon, "ct", directions),
        "filter": recon.filter
        or ("ramp" if analytic or name in ("ifbp", "ilin180") else "shepp-logan"),
        "model_error": MODEL_ERROR * (name != "pwls")
        if recon.model_error is None
        else recon.model_error,
        "extend": "fine" if name in ONE_GRID_METHODS and recon.extend == "coarse" else recon.extend,
    }
    return recon.model_copy(update=chosen)


def with_scaled_tolerance(recon: CtRecon, sinogram: Sinogram) -> CtRecon:
    """Make a default tolerance in 1/mm follow line integrals that are in a unit of their own."""
    method = method_of(recon, "ct")
    if method.stop != "keesing" or recon.tolerance != method.tolerance or sinogram.log_scale == 1:
        return recon
    share = SCALED_PEAK / sinogram.log_scale / PATIENT_PEAK
    return recon.model_copy(update={"tolerance": method.tolerance * share})


def space_for(cluster: Cluster, layout: Layout, slabs: int | None = None) -> Space:
    """Return the layout's grids cut into slabs along z.

    By default there is a slab for each machine, and more where they would be very large.
    """
    count = slabs or max(
        cluster.machines, math.ceil(math.prod(layout.grid.size) / SLAB_VOXELS / 1.25)
    )
    return Space(cluster, layout.grid, count, layout.outer)


def filtering_of(recon: CtRecon, layout: Layout) -> Filtering:
    """Return the settings of FBP that follow from [recon] and the layout."""
    helix = {"nn180": "nn180", "lin180": "lin180", "ilin180": "lin180"}.get(
        recon.method, "weighted"
    )
    return Filtering(
        recon.filter or "ramp", recon.cutoff, layout.radius_mm * layout.truncated, helix
    )


def fbp_image(
    sinogram: Sinogram, layout: Layout, space: Space, recon: CtRecon, progress: Progress = silent
) -> Blocks:
    """Return the FBP image in 1/mm on the layout's grids, with zeros outside the support.

    `nonnegative` applies only where this image is the result, and not a solver's start.
    """
    sinogram = sinogram.of_used_views()
    read, geometry = partial(sinogram.read, "line_integrals"), sinogram.geometry
    image = fbp(geometry, read, space, filtering_of(recon, layout), progress)
    image = with_end_slices(
        geometry, space, layout.radius_mm, recon.end_slices, image, lenient=True
    )
    if recon.nonnegative and method_of(recon, "ct").solver is None:
        image = pointwise(np.maximum, image, 0.0)
    return pointwise(np.multiply, image, space.planes(*layout.supports()))


def problem_of(
    sinogram: Sinogram, layout: Layout, pilot: Blocks, space: Space, recon: CtRecon
) -> Problem:
    """Return the data term and all else that a solver needs.

    `recon` has its defaults filled in, and `pilot` is the FBP image.
    """
    sinogram = sinogram.within(layout).of_used_views()
    geometry = sinogram.geometry
    if recon.missing == "estimate":
        sinogram = sinogram.with_missing(layout)
    subsets = min(recon.subsets or 1, sinogram.geometry.views)
    model = CtModel(sinogram.geometry, space, subsets, layout.radius_mm, recon.kernel)

    def invert(data: list[Blocks]) -> Blocks:
        views = model.join(data).transpose(0, 2, 1)
        image = fbp(
            geometry, views.__getitem__, space, replace(filtering_of(recon, layout), radius_mm=0)
        )
        return with_end_slices(geometry, space, layout.radius_mm, True, image, lenient=True)

    ends = (
        partial(with_end_slices, geometry, space, layout.radius_mm, True)
        if recon.end_slices
        else None
    )
    supports = [*layout.supports(), None]
    statistics = _statistics(sinogram, model, recon)
    # Least squares has the scale in its weights, so its solvers keep the projector itself.
    is_scaled = sinogram.log_scale != 1 and recon.statistics != "wls"
    system = ScaledModel(model, sinogram.log_scale) if is_scaled else model
    return Problem(
        LinearTerm(system, statistics),
        "ct",
        support=supports[0],
        outer_support=supports[1],
        pilot=pilot,
        sample_mm=(geometry.axis_channel_mm, geometry.axis_channel_mm, geometry.axis_row_mm),
        fbp=invert,
        fill_end_slices=ends,
        judged_slices=_judged_slices(geometry, layout),
    )


def _judged_slices(geometry: Geometry, layout: Layout) -> tuple[int, int]:
    """Return the range of the working grid's slices by which convergence is judged.

    They are the output's fully sampled slices. The others would go on changing slowly for ever.
    """
    first = round(
        (layout.output.low_edge_mm(2) - layout.grid.low_edge_mm(2)) / layout.grid.voxel_mm[2]
    )
    sampled = np.flatnonzero(sampled_slices(geometry, layout.output)).tolist()
    start, last = (sampled[0], sampled[-1]) if sampled else (0, layout.output.size[2] - 1)
    return first + start, first + last + 1


def _feather(geometry: Geometry) -> Array:
    """Return a weight for each row, which on a helix falls smoothly to 0 at the detector's ends.

    A voxel otherwise enters and leaves the views at full weight, at angles that turn with z.
    Whatever does not fit the model then shows as bands that wind along z (Keesing 2009, §7.1).
    """
    if not geometry.is_helical or geometry.rows < 3:
        return np.ones(geometry.rows, np.float32)
    height = (np.arange(16 * geometry.rows).reshape(-1, 16) + 0.5) / (16 * geometry.rows)
    inward = np.minimum(np.minimum(height, 1 - height) / FEATHERED_SHARE, 1)
    return np.asarray(np.mean(np.sin(np.pi / 2 * inward) ** 2, axis=1), np.float32)


def _statistics(sinogram: Sinogram, model: CtModel, recon: CtRecon) -> Statistics:
    """Return the noise model that `recon` names, with the data that it needs in memory."""
    read, blank, geometry = sinogram.read, sinogram.blank, sinogram.geometry
    scale = sinogram.log_scale
    if recon.method == "mlem":
        return Emission(model.data(lambda views: scale * read("line_integrals", views).clip(0)))
    variance = sinogram.noise_variance if recon.statistics != "poisson" else 0.0

    least_variance = (recon.model_error or 0) ** 2 / sinogram.typical_photons
    feather = _feather(geometry) if recon.model_error else np.float32(1)

    def extra(views: Array) -> Array | float:
        return variance + (read("scatter", views) if sinogram.has_scatter else 0.0)

    def weights(views: Array) -> Array:
        """Return the inverse variance of each line integral (Thibault et al. 2006)."""
        counts = np.fmax(read("counts", views), 0)
        if variance or sinogram.has_scatter:
            counts *= ratio(counts, counts + extra(views))
        return np.asarray(counts / (1 + counts * least_variance) * (scale**2 * feather))

    if recon.statistics == "wls":
        return LeastSquares(model.data(partial(read, "line_integrals")), model.data(weights))
    counts = model.data(lambda views: (read("counts", views) + extra(views)).clip(0) * (blank > 0))
    background = None
    if variance or sinogram.has_scatter:
        background = model.data(lambda v: np.zeros((len(v), *blank.shape), np.float32) + extra(v))
    sigma_mm = recon.detector_blur_mm / FWHM_PER_SIGMA
    blur_pixels = sigma_mm / geometry.channel_mm, sigma_mm / geometry.row_mm
    outputs, output = None, sinogram.output
    if output is not None and (output != 1).any():
        outputs = model.data(lambda views: np.where(output > 0, output, 1)[views, None, None])
    return Transmission(counts, blank, background, blur_pixels, outputs)
