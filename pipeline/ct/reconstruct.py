"""This module turns a calibrated CT scan into an FBP image and a problem for the solvers."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from sinoflow.pipeline.ct.analytic.coverage import is_limited_arc
from sinoflow.pipeline.ct.analytic.end_slices import sampled_slices, with_end_slices
from sinoflow.pipeline.ct.analytic.fbp import fbp
from sinoflow.pipeline.ct.analytic.filtering import Filtering, reader_of
from sinoflow.pipeline.ct.checks.unseen import partly_seen
from sinoflow.pipeline.ct.factors import times_factors, weighted_outputs
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.layout import Layout, columns_within, radii_mm
from sinoflow.pipeline.ct.preprocess.frames_reader import SCALED_PEAK
from sinoflow.pipeline.ct.projector.model import CtModel
from sinoflow.pipeline.ct.projector.scaled import ScaledModel
from sinoflow.pipeline.ct.projector.views import view_groups
from sinoflow.pipeline.ct.sinogram import Sinogram
from sinoflow.pipeline.ct.spectral.corrected import corrected_fbp
from sinoflow.pipeline.ct.spectral.metal import beside_metal, distrusting_metal
from sinoflow.pipeline.ct.spectral.model import Polychromatic
from sinoflow.pipeline.ct.spectral.parts import Parts
from sinoflow.pipeline.ct.spectral.term import PolychromaticTerm
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.solve.blur import FWHM_PER_SIGMA
from sinoflow.pipeline.solve.elementwise import ratio
from sinoflow.pipeline.solve.linear_term import LinearTerm
from sinoflow.pipeline.solve.methods import filled, method_of, subset_count
from sinoflow.pipeline.solve.model import Space
from sinoflow.pipeline.solve.pointwise import pointwise
from sinoflow.pipeline.solve.problem import Problem
from sinoflow.pipeline.solve.projector_term import ProjectorTerm
from sinoflow.pipeline.solve.solver import LinearSolver
from sinoflow.pipeline.solve.statistics import Emission, LeastSquares, Statistics, Transmission
from sinoflow.pipeline.spec.ct import CtRecon
from sinoflow.pipeline.spec.spectrum import Spectrum

# Rays that graze the object count many photons, but voxels model them worst. Trusted in full, they
# ring at its edge and slow the solver.
MODEL_ERROR = 1.0
FEWEST_PHOTONS = 3.0  # of the ray whose noise is that error; a starved scan is modelled no worse
FEATHERED_SHARE = 0.15  # the share of a helical scan's rows, at each end, whose weights taper
LEAST_SEEN_SHARE = 0.75  # of all directions; a voxel that fewer see steps as if so many did
CURVATURE_DIRECTIONS = 190  # so many are enough for the curvature and κ, which are smooth
ONE_GRID_METHODS = ("icd", "abcd")
PATIENT_PEAK = 4.0  # the line integral across a body, for which Keesing set his tolerance


def resolved_recon(
    recon: CtRecon,
    geometry: Geometry,
    has_scatter: bool,
    noisy: bool,
    spectrum: Spectrum | None = None,
) -> CtRecon:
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
    if spectrum:
        recon = _for_spectrum(recon, spectrum)
    recon = filled(recon, "ct")
    name, analytic = recon.method, method_of(recon, "ct").solver is None
    if geometry.is_free and (name == "ifbp" or _needs_regular(recon)):
        key = "missing: 'estimate'" if recon.missing == "estimate" else f"method: '{name}'"
        raise InputError(
            f"recon.{key} needs a circle or a helix, and cannot be used with these "
            "geometry.vectors or axis_tilt_deg. Use 'auto'."
        )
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
    if recon.statistics == "shifted-poisson" and not (noisy or spectrum):
        raise InputError(
            "recon.statistics: shifted Poisson needs calibrate.electronic_noise, in counts."
        )
    if recon.upper_per_mm and not method_of(recon, "ct").takes_bounds:
        raise InputError(
            f"recon.upper_per_mm: '{name}' cannot keep to a bound. Remove the key, or use method "
            "'auto' with a prior other than 'tv', such as its smooth form 'hyperbola'."
        )
    if recon.subsets and recon.subsets > geometry.views:
        raise InputError(
            f"recon.subsets: there are only {geometry.views} views. Use fewer subsets."
        )
    chosen = {
        "subsets": subset_count(recon, "ct", _directions(geometry), geometry.channels),
        "filter": recon.filter
        or ("ramp" if analytic or name in ("ifbp", "ilin180") else "shepp-logan"),
        "model_error": MODEL_ERROR * (name != "pwls")
        if recon.model_error is None
        else recon.model_error,
        "extend": "fine" if name in ONE_GRID_METHODS and recon.extend == "coarse" else recon.extend,
    }
    return recon.model_copy(update=chosen)


def _needs_regular(recon: CtRecon) -> bool:
    """Return whether the method cannot use posed views, which must then be straightened."""
    return recon.method in ONE_GRID_METHODS or recon.missing == "estimate"


def check_weighted(recon: CtRecon) -> None:
    """Refuse the settings that have no place for `data.weights`."""
    if recon.method == "mlem":
        raise InputError("data.weights: 'mlem' has no weights. Use recon.method 'auto' or 'mltr'.")
    if recon.detector_blur_mm and method_of(recon, "ct").solver:
        raise InputError(
            "data.weights: recon.detector_blur_mm mixes the rays, which then have no weights of "
            "their own. Remove one of them. To leave rays out, write NaN into the counts."
        )


def _for_spectrum(recon: CtRecon, spectrum: Spectrum) -> CtRecon:
    """Refuse a method that needs one energy. With metal, choose statistics that allow for it."""
    usual = filled(recon, "ct")
    method = method_of(usual, "ct")
    if method.is_em or (method.solver and issubclass(method.solver, LinearSolver)):
        key = "prior" if usual.method != recon.method else "method"
        raise InputError(
            f"recon.{key}: '{getattr(recon, key)}' needs a linear model of one energy, and "
            "cannot be used with [spectrum]. Use 'auto', 'mltr', 'convex' or 'fbp', or in place of "
            "the spectrum calibrate.hardening."
        )
    if spectrum.metal and recon.statistics is None and method.solver:
        return recon.model_copy(update={"statistics": "wls"})
    return recon


def _directions(geometry: Geometry) -> int:
    """Return the number of different angles from which one slice is seen."""
    turned_deg = np.ptp(np.unwrap(geometry.angles_deg, period=360))
    turns = max(turned_deg / 360, 1) if geometry.is_helical else 1
    return int(min(view_groups(geometry).max() + 1, geometry.views / turns + 1))


def in_model_units(recon: CtRecon, sinogram: Sinogram, beam: Polychromatic | None) -> CtRecon:
    """Convert the settings in 1/mm that would mean something else to the solver.

    A default tolerance follows line integrals in a unit of their own, and `metal_above` the energy.
    """
    if beam and recon.metal_above:
        own = float(np.interp(recon.metal_above, *beam.basis.conversion[::-1]))
        recon = recon.model_copy(update={"metal_above": own})
    method = method_of(recon, "ct")
    if method.stop != "keesing" or recon.tolerance != method.tolerance or sinogram.log_scale == 1:
        return recon
    share = SCALED_PEAK / sinogram.log_scale / PATIENT_PEAK
    return recon.model_copy(update={"tolerance": method.tolerance * share})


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
    geometry = sinogram.geometry
    image = fbp(geometry, sinogram.line_integrals, space, filtering_of(recon, layout), progress)
    image = with_end_slices(
        geometry, space, layout.radius_mm, recon.end_slices, image, lenient=True
    )
    if recon.nonnegative and method_of(recon, "ct").solver is None:
        image = pointwise(np.maximum, image, 0.0)
    return pointwise(np.multiply, image, space.planes(*layout.supports()))


def first_image(
    sinogram: Sinogram,
    layout: Layout,
    space: Space,
    recon: CtRecon,
    beam: Polychromatic | None,
    progress: Progress = silent,
    scratch: Callable[[], Path] | None = None,
) -> tuple[Blocks, float]:
    """Return the FBP image, with the corrections of any beam, and the passes that it took."""
    plain = partial(fbp_image, layout=layout, space=space, recon=recon, progress=progress)
    if beam is None:
        return plain(sinogram), 0.5
    image, passes = corrected_fbp(sinogram, layout, space, beam, plain, scratch)
    return beam.at_wanted_energy(image), passes


def problem_of(
    sinogram: Sinogram,
    layout: Layout,
    pilot: Blocks,
    space: Space,
    recon: CtRecon,
    beam: Polychromatic | None = None,
) -> Problem:
    """Return the data term and all else that a solver needs.

    `recon` has its defaults filled in, and `pilot` is the FBP image. With a `beam`, the problem's
    images are at that model's own energy.
    """
    if _needs_regular(recon):
        sinogram = sinogram.straightened()
    if beam:
        sinogram, pilot = beam.rays_of(sinogram), beam.at_own_energy(pilot)
    sinogram = sinogram.within(layout).of_used_views()
    geometry = sinogram.geometry
    if recon.missing == "estimate":
        sinogram = sinogram.with_missing(layout)
    subsets = min(recon.subsets or 1, sinogram.geometry.views)
    is_blurred = bool(recon.detector_blur_mm)
    model = CtModel(sinogram.geometry, space, subsets, layout.radius_mm, recon.kernel, is_blurred)

    def invert(data: list[Blocks]) -> Blocks:
        views = model.join(data).transpose(0, 2, 1)
        image = fbp(
            geometry, reader_of(views), space, replace(filtering_of(recon, layout), radius_mm=0)
        )
        return with_end_slices(geometry, space, layout.radius_mm, True, image, lenient=True)

    ends = (
        partial(with_end_slices, geometry, space, layout.radius_mm, True)
        if recon.end_slices
        else None
    )
    supports = [*layout.supports(), None]
    term, judged = _term(sinogram, model, recon, pilot, beam), _judged_columns(geometry, layout)
    patches = term.parts.metal_patches if isinstance(term, PolychromaticTerm) else ()
    if beam and patches:
        judged = judged & beside_metal(beam.basis, space, pilot)
    return Problem(
        term,
        "ct",
        support=supports[0],
        outer_support=supports[1],
        pilot=pilot,
        sample_mm=(geometry.axis_channel_mm, geometry.axis_channel_mm, geometry.axis_row_mm),
        fbp=invert,
        fill_end_slices=ends,
        judged_slices=_judged_slices(geometry, layout),
        judged_columns=judged,
        is_incomplete=layout.truncated or is_limited_arc(geometry),
        cautions=[_caution(geometry, grid) for grid in space.grids] if layout.truncated else None,
        metal_patches=patches,
    )


def _term(
    sinogram: Sinogram, model: CtModel, recon: CtRecon, pilot: Blocks, beam: Polychromatic | None
) -> ProjectorTerm:
    statistics = _statistics(sinogram, model, recon)
    # The user's weights may differ from view to view, so no sample of the views stands for all.
    share = 1 if sinogram.has_factors else CURVATURE_DIRECTIONS / _directions(model.geometry)
    # Least squares has the scale in its weights, so its solvers keep the projector itself.
    scale = 1 if recon.statistics == "wls" else sinogram.log_scale
    if beam is None:
        return LinearTerm(model if scale == 1 else ScaledModel(model, scale), statistics, share)
    parts = Parts.of(beam.basis, model.space, pilot)
    if parts.metal_patches and isinstance(statistics, LeastSquares) and recon.model_error:
        statistics = distrusting_metal(statistics, sinogram, model, parts, pilot, recon.model_error)
    return PolychromaticTerm(
        model,
        statistics,
        share,
        parts=parts,
        response=beam.response,
        parts_model=model,
        scale=scale,
    )


def _caution(geometry: Geometry, grid: Grid) -> Array:
    """Return the (y, x) factor by which steps are shortened outside the field.

    Only some directions see a voxel there, so its curvature is small. But one view pulls on it as
    hard as anywhere, and with the long step of that curvature the subsets would shake it apart.
    """
    if geometry.is_free:
        middle = grid.part(2, grid.size[2] // 2, grid.size[2] // 2 + 1)
        seen = geometry.poses.widened.seen_share(middle)[0] / max(geometry.poses.usual_share, 1e-3)
        return np.asarray(np.maximum(LEAST_SEEN_SHARE / seen.clip(0.1), 1))
    radius_mm = radii_mm(grid).clip(geometry.field_radius_mm)
    seen_share = np.arcsin(geometry.field_radius_mm / radius_mm) / (np.pi / 2)
    return np.asarray(np.maximum(LEAST_SEEN_SHARE / seen_share, 1))


def _judged_columns(geometry: Geometry, layout: Layout) -> Array:
    """Return a (y, x) mask of the working grid's columns in both the output and the field."""
    in_field = radii_mm(layout.grid) <= geometry.field_radius_mm
    if geometry.is_free:
        middle = replace(
            layout.grid.part(2, 0, 1),
            centre_mm=(*layout.grid.centre_mm[:2], layout.output.centre_mm[2]),
        )
        in_field = ~partly_seen(geometry, layout, middle)[0]
    return np.asarray(columns_within(layout.grid, layout.output) & in_field)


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
    """Return the noise model that `recon` names, with the data that it needs."""
    read, blank, geometry = sinogram.read, sinogram.blank, sinogram.geometry
    scale, has_scatter = sinogram.log_scale, sinogram.has_scatter
    if recon.method == "mlem":
        (data,) = model.data(lambda *rays: [scale * sinogram.line_integrals(*rays).clip(0)], 1)
        return Emission(data)
    variance = sinogram.noise_variance if recon.statistics != "poisson" else 0.0
    has_background, names = bool(variance or has_scatter), ["counts"] + ["scatter"] * has_scatter
    least_variance = (recon.model_error or 0) ** 2 / max(sinogram.typical_photons, FEWEST_PHOTONS)
    feather = _feather(geometry) if recon.model_error else np.ones(geometry.rows, np.float32)

    def weighted(views: Array, rows: slice) -> list[Array]:
        """Return the line integrals, and the inverse variance of each (Thibault et al. 2006)."""
        if sinogram.has_weights:
            line_integrals, counts = read(["line_integrals", "weights"], views, rows)
        else:
            line_integrals, counts, *scatter = read(["line_integrals", *names], views, rows)
            counts = np.fmax(counts, 0)
            if has_background:
                counts *= ratio(counts, counts + sum(scatter, variance))
        return [line_integrals, counts / (1 + counts * least_variance) * (scale**2 * feather[rows])]

    def counted(views: Array, rows: slice) -> list[Array]:
        """Return the counts, and their background if they have one."""
        counts, *scatter = read(names, views, rows)
        background = np.broadcast_to(sum(scatter, np.float32(variance)), counts.shape)
        return [
            (counts + background).clip(0) * (blank[:, rows] > 0),
            *[background] * has_background,
        ]

    if recon.statistics == "wls":
        return LeastSquares(*model.data(times_factors(sinogram, weighted, 1), 2))
    counts, *background = model.data(times_factors(sinogram, counted, 0), 1 + has_background)
    sigma_mm = recon.detector_blur_mm / FWHM_PER_SIGMA
    blur_pixels = sigma_mm / geometry.channel_mm, sigma_mm / geometry.row_mm
    outputs, output = None, sinogram.output
    if sinogram.has_factors:
        (outputs,) = model.data(partial(weighted_outputs, sinogram), 1)
    elif output is not None and (output != 1).any():
        outputs = model.broadcast(
            lambda views, _: np.where(output > 0, output, 1)[views, None, None]
        )
    blanks = model.broadcast(lambda _, rows: blank[None, :, rows])
    return Transmission(counts, blanks, background[0] if background else None, blur_pixels, outputs)
