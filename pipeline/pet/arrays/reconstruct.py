"""`reconstruct_pet` runs PET on arrays in memory, without files, a store or Prefect."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from sinoflow.pipeline.arguments import as_arguments, check_kind, shaped
from sinoflow.pipeline.errors import InvalidValue
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.parallel.cores import cores, spread
from sinoflow.pipeline.pet.arrays.factors import NO_CLOCK, Factors, reader_of
from sinoflow.pipeline.pet.arrays.held_events import HeldEvents
from sinoflow.pipeline.pet.arrays.measured import prompts_in, with_counts
from sinoflow.pipeline.pet.arrays.scan import ScanArrays
from sinoflow.pipeline.pet.arrays.scanner import PetScanner, setup_of
from sinoflow.pipeline.pet.arrays.settings import CALLER, scan_of
from sinoflow.pipeline.pet.coarse import coarse_reconstruction
from sinoflow.pipeline.pet.corrections.data_model import DataModel, Decay
from sinoflow.pipeline.pet.corrections.maps import Map
from sinoflow.pipeline.pet.corrections.scatter import ScatterModel
from sinoflow.pipeline.pet.layout import activity_bounds_mm, field_bounds_mm, on_layout, plan_layout
from sinoflow.pipeline.pet.listmode.scan import StoredEvents
from sinoflow.pipeline.pet.projector.choice import ProjectorSettings, build_projector, field_support
from sinoflow.pipeline.pet.review import review
from sinoflow.pipeline.pet.series.settings import physics_of
from sinoflow.pipeline.pet.solving import Running, Solving
from sinoflow.pipeline.progress import silent
from sinoflow.pipeline.solve.outcome import Callback, Reconstruction, check_callback
from sinoflow.pipeline.spec.pet import PetScan

Sinograms = ArrayLike | Mapping[str, ArrayLike]


def reconstruct_pet(
    scanner: PetScanner,
    grid: Grid,
    data: Sinograms,
    *,
    tof_ps: ArrayLike | None = None,
    multiplicative: Sinograms | None = None,
    additive: Sinograms | None = None,
    mu_map: ArrayLike | None = None,
    mu_grid: Grid | None = None,
    guide: ArrayLike | None = None,
    callback: Callback | None = None,
    **recon: object,
) -> Reconstruction:
    """Reconstruct a (z, y, x) image in Bq/mL from the prompts, which have the Poisson means

        duration × multiplicative × attenuation × line integral of the image + additive.

    `data` is a sinogram, a dict of one for each type, or (event, 2) crystals with any `tof_ps`.
    `multiplicative` is by default the `factors` of ideal crystals. `additive` is the mean randoms
    and scatter, as sinograms or for each event. `mu_map` is in 1/mm, on `mu_grid` or else on
    `grid`, and `scatter=True` adds a simulated scatter. `guide` is for Bowsher's prior.

    The keywords are the keys of [recon], and `duration_s`, `nuclide`, `half_life_s`,
    `positron_fraction` and `tof_reversed`. `callback` gets an `Iteration` after each one, and stops
    the run by returning True.
    """
    setup = setup_of(scanner, CALLER)
    check_kind(grid, Grid, f"{CALLER}: grid")
    check_callback(callback)
    with as_arguments():
        scan = scan_of(setup, grid, recon, mu_map is not None)
        anatomy = _checked_guide(guide, grid, scan)
        arrays = ScanArrays.checked(setup, scan, data, tof_ps, multiplicative, additive)
        given = Factors.checked(arrays.setup, arrays.kinds, multiplicative, mu_map, mu_grid, grid)
        return _reconstruct(arrays, given, grid, anatomy, callback)


def _checked_guide(guide: object, grid: Grid, scan: PetScan) -> Map | None:
    if (guide is None) == (scan.recon.prior == "bowsher"):
        raise InvalidValue("guide and prior='bowsher' need each other. Give both, or neither.")
    if guide is None:
        return None
    values = shaped(guide, "guide", grid.shape, "the grid").astype(np.float32)
    if not (np.isfinite(values).all() and np.ptp(values)):
        raise InvalidValue("guide is blank, or holds NaN. Give a CT or MR image on the grid.")
    return Map(values - values.min(), grid)  # so that it goes on as air beyond the grid


def _reconstruct(
    arrays: ScanArrays, given: Factors, grid: Grid, guide: Map | None, callback: Callback | None
) -> Reconstruction:
    """Do what the stages from `lut` to `reconstruct` do."""
    setup, scan = arrays.setup, arrays.scan
    scanner, radius_mm, recon = setup.scanner, setup.radius_mm, scan.recon
    physics, settings = physics_of(scan), ProjectorSettings(recon.model, recon.kernel, recon.rays)
    decay = Decay(scan.data.duration_s, scan.data.half_life_s, scan.data.positron_fraction)
    attenuating = given if recon.attenuation else replace(given, body=None)
    has_own_grid = arrays.is_listed and bool(scanner.real)  # that of the merged crystals
    first_grid = scanner.field(radius_mm) if has_own_grid else grid
    support, data_models = field_support(scanner, first_grid, radius_mm), {}
    for kind in arrays.kinds:
        model = attenuating.data_model(
            build_projector(setup.lines[kind], first_grid, support, settings)
        )
        model = with_counts(model, arrays.sinogram(kind), arrays.additive.sinograms.get(kind))
        data_models[kind] = _with_held_attenuation(
            replace(model, exposure=decay.exposure(NO_CLOCK))
        )
    counts = {kind: prompts_in(own) for kind, own in data_models.items()}
    if not all(any(counts[kind] for kind in own) for own in arrays.choices):
        raise InvalidValue(
            "data: it has no prompts of the chosen types on a line through the field. Check the "
            "scanner, and the crystals' numbers."
        )

    mu = given.seen_body if recon.scatter else None
    scaling = "auto" if isinstance(recon.scatter, bool) else recon.scatter
    coarse = coarse_reconstruction(data_models, radius_mm, False, mu, scan.data, scaling)
    data_models = {k: replace(own, scatter=coarse.scatter.get(k)) for k, own in data_models.items()}
    bounds = activity_bounds_mm(coarse.image, grid, field_bounds_mm(scanner, radius_mm))
    layout = plan_layout(scanner.unmerged, grid, bounds, recon.extend)
    supports = layout.supports(scanner, radius_mm)
    warnings = [*arrays.warnings, *given.warnings, *coarse.warnings]

    events = None
    if arrays.is_listed:
        assert arrays.events is not None
        scatter = ScatterModel(scanner, mu, scan.data) if mu and arrays.tof else None
        held = HeldEvents(
            arrays.events, arrays.additive.of_events, data_models, coarse.image, scatter
        )
        rows, doubts = held.rows(arrays.tof, recon.subsets or 1)
        resampling = attenuating.resampling(data_models[arrays.kinds[-1]], layout.grids)
        events = StoredEvents(rows, layout.grids, NO_CLOCK, decay, resampling)
        warnings += doubts
    if not has_own_grid:
        data_models = {
            kind: on_layout(own, layout, supports, settings, silent)
            for kind, own in data_models.items()
        }
    guides = [guide.on(own) for own in layout.grids] if guide else None
    solving = Solving(recon, layout, supports, radius_mm, coarse.image, physics, guides)
    found = solving(data_models, counts, Running(Cluster(), callback=callback), events=events)

    image, summary = solving.finished(found.images[0]), found.summary
    if arrays.additive.of_events is not None:
        found.profiles = {}  # the sinograms lack that background, and so cannot show the fit
    warnings += review(solving, found, image, data_models, arrays.lost_share, given.body).warnings
    findings = {"prompts": float(sum(counts[kind] for kind in solving.kinds_in(data_models)))}
    if coarse.fits:
        findings["scatter"] = sum(
            float(coarse.fits[k]["scatter"]) for k in solving.kinds_in(data_models)
        )
    passes, chosen = summary["passes"], summary["settings"]
    return Reconstruction(image.values, summary["costs"], passes, chosen, warnings, findings)


def _with_held_attenuation(data_model: DataModel) -> DataModel:
    """Return the model with its attenuation worked out once, as each step reads it."""
    if not (survival := data_model.attenuation):
        return data_model
    lines = data_model.lines
    held = np.ones((lines.views, lines.radial_bins, lines.planes), np.float32)

    def fill(views: Array) -> None:
        held[views] = survival(views)

    spread(fill, [(views,) for views in lines.view_blocks(parts=cores())])
    return replace(data_model, attenuation=reader_of(held))
