"""Normalisation and calibration from the scan of a known source (Keesing §6.2.3)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.parallel.cores import cores, spread
from sinoflow.pipeline.pet.corrections.attenuation import Attenuation, Scales, scale_names
from sinoflow.pipeline.pet.corrections.components import Fit, SourceBlock, fit_components
from sinoflow.pipeline.pet.corrections.data_model import Decay, Timing
from sinoflow.pipeline.pet.corrections.dead_time import Losses, about_losses, lost_share
from sinoflow.pipeline.pet.corrections.efficiency import find_dead_crystals
from sinoflow.pipeline.pet.corrections.maps import (
    BodyFile,
    Map,
    place_map,
    read_body,
    read_placed,
    shapes_grid,
    upright_map,
)
from sinoflow.pipeline.pet.corrections.randoms import Singles, fit_singles
from sinoflow.pipeline.pet.corrections.scatter import ScatterModel, scatter_on_lines
from sinoflow.pipeline.pet.geometry.lines import Binning, Lines, build_lines
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.pet.positrons import grouped_sigmas_mm
from sinoflow.pipeline.pet.projector.choice import Projection, ProjectorSettings, build_projector
from sinoflow.pipeline.pet.reading import ScannerEvents
from sinoflow.pipeline.pet.sorting import sort_events
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.quality.phantom import voxelise
from sinoflow.pipeline.spec.pet import Energy, NormalisationScan
from sinoflow.pipeline.spec.pet_series import DeadTime

TAIL_STRIDE = 4  # lines that miss the source only set the scatter's scale, so 1 in 4 is enough
FEWEST_DIRECT_COUNTS = 25
MOST_ROUNDS, SETTLED_SCALE = 4, 0.05  # of the fit of the arrays' attenuation, and its last step
PLAUSIBLE_CRYSTALS = 0.5, 2.0  # scales of their attenuation
MOST_SCATTER = 3  # times the simulated single scatter
LIT = 0.05  # of the mean line through the source; direct normalisation leaves fainter ones alone


@dataclass(frozen=True)
class Normalisation:
    """The result of a normalisation, with the median of the prompts' fan sums and any warnings."""

    fit: Fit
    direct: dict[str, Array]
    """The measured counts over the components' fit, for each type as (view, radial bin, ring pair).
    """
    counts_per_crystal: float
    warnings: list[str]
    corrected: list[str]
    """A sentence on each fault of the scan's file that was mended."""
    attenuation_scales: dict[str, float]
    """The fitted factors on the attenuation of further arrays, if those were asked for."""
    lost_share: float | None = None
    """Of the scan's coincidences, to dead time, if that was corrected."""


def normalise(
    scan: NormalisationScan,
    scanner: Scanner,
    binning: Binning,
    settings: ProjectorSettings,
    energy: Energy,
    progress: Progress = silent,
    fit_attenuation: bool = False,
    dead_time: DeadTime | None = None,
) -> Normalisation:
    """Read and sort the scan of a known source, and return the normalisation that fits it.

    With `fit_attenuation`, that of the further arrays is fitted too (§7.2). The survival's
    logarithm is nearly linear in its scales, so a few rounds of linearising find them.
    """
    lines = build_lines(scanner, replace(binning, span=1))
    activity, mu, warnings = known_source(scan, scanner)
    events, window_s = ScannerEvents(scan.events, scanner), scan.time_window_s
    data = sort_events(
        events,
        scanner,
        lines,
        scan.events,
        window_s,
        progress,
        "normalisation",
        bool(scan.duration_s),
    )
    if not (scan.duration_s or data.tally["duration_s"]):
        raise InputError(
            f"{scan.events}: its events have no times, or all have one time. Set "
            "normalisation.duration_s."
        )
    warnings += data.warnings
    decay = Decay(scan.duration_s, scan.half_life_s, scan.positron_fraction)
    exposure = decay.exposure(Timing.of(data.tally))
    decays = Map(activity.values * np.float32(exposure), activity.grid)
    singles = None
    if data.delayeds:
        totals = {kind: data.delayeds.pop(kind).sum(axis=(0, 1), dtype=np.int64) for kind in lines}
        singles = fit_singles(lines, data.fan_sums[1], totals)
    tables = {}
    if scan.scatter and (mu.values.any() or scanner.insert):
        tables = ScatterModel(scanner, mu, energy)(decays, list(lines))
    dead = find_dead_crystals(scanner, data.fan_sums[0])
    scales = dict.fromkeys(scale_names(scanner) if fit_attenuation else (), 1.0)

    def fitted(names: list[str]) -> tuple[list[SourceBlock], Fit]:
        """Return the fit, with the scales of these names free. The last one has none."""
        blocks = []
        for kind, each in lines.items():
            prompts = data.prompts[kind] if names else data.prompts.pop(kind)
            known = decays, mu, scales, names, prompts, tables.get(kind)
            blocks += _project_source(scanner, each, settings, *known, progress)
        search = scan.optimiser, scan.iterations, progress
        return blocks, fit_components(blocks, dead, singles, *search, len(scanner.detectors))

    for _ in range(MOST_ROUNDS if scales else 0):
        changes = fitted(list(scales))[1].scale_changes
        for name, change in zip(scales, changes.tolist(), strict=True):
            scales[name] = max(scales[name] + change, 0.0)
        if abs(changes).max() < SETTLED_SCALE:
            break
    warnings += [
        f"scanner.fit_attenuation: {scan.events} gives the {name} {scale:.2g} times the "
        "attenuation that is described. Check the array's place, its sizes and its mu_per_mm."
        for name, scale in scales.items()
        if name.endswith("crystals") and not PLAUSIBLE_CRYSTALS[0] < scale < PLAUSIBLE_CRYSTALS[1]
    ]
    blocks, fit = fitted([])
    median_counts = float(np.median(data.fan_sums[0]))
    if median_counts < 100:
        warnings.append(
            f"{scan.events} has only {median_counts:g} counts for each crystal, so the "
            "efficiencies are noisy. Scan the known source for longer."
        )
    direct = {}
    if scan.method == "direct":
        for kind, each in lines.items():
            direct[kind], mean = _direct_factors(
                each, [b for b in blocks if b.lines is each], fit, singles
            )
            if mean < FEWEST_DIRECT_COUNTS:
                warnings.append(
                    f"{scan.events} has {mean:.2g} counts for each {kind} line, too few for direct "
                    "normalisation, which adds noise and bias. Use method = 'components'."
                )
    if (scale := fit.scatter_scales.get("SS", 0) * bool(tables)) > MOST_SCATTER:
        warnings.append(
            f"{scan.events} has {scale:.2g} times the scatter that is simulated, so the "
            "calibration may be wrong. Check the known source's size, place, attenuation and "
            "nuclide."
        )
    corrected, lost = data.tally["corrected"], None
    if dead_time:
        read = scan.events, scan.singles, data.tally, scan.duration_s
        losses = Losses.of(dead_time, scanner, lines, *read, "normalisation")
        live = losses.live_shares(losses.whole, singles)
        efficiency = replace(fit.efficiency, crystals=fit.efficiency.crystals / live)
        fit, lost = replace(fit, efficiency=efficiency), lost_share(live, data.fan_sums[0])
        corrected = [*corrected, f"its dead time cost {lost:.1%} of the coincidences."]
        warnings += about_losses(live, dead_time)
    return Normalisation(fit, direct, median_counts, warnings, corrected, scales, lost)


def known_source(
    scan: NormalisationScan, scanner: Scanner, table: str = "normalisation"
) -> tuple[Map, Map, list[str]]:
    """Return the source's activity in Bq/mL, its attenuation in 1/mm, and warnings about them."""
    if scan.activity:
        upright = upright_map(read_placed(scan.activity))
        grid = _sharper(place_map(upright, scanner).grid, scanner)
        activity = Map(upright.on(grid), grid)
        mu = Map(np.zeros_like(activity.values), activity.grid)
    else:
        grid = _sharper(shapes_grid(scan.shapes, scanner), scanner)
        activity = Map(voxelise(scan.shapes, grid, "bq_per_ml"), grid)
        mu = Map(voxelise(scan.shapes, grid, "mu_per_mm").clip(0), grid)
    activity = Map(activity.values.clip(0), activity.grid)
    if not activity.within(scanner).values.any():
        raise InputError(
            f"{table}: the known source has no activity inside the scanner. Check its "
            "position and its bq_per_ml."
        )
    if scan.nuclide:
        activity = _annihilations(activity, scan.nuclide)
    body = BodyFile.of(scan)
    return activity, *(read_body(body, scanner) if body else (mu, []))


def _sharper(grid: Grid, scanner: Scanner) -> Grid:
    """Return a grid for merged crystals with the pixels of the real ones, or with at most 3 × 3.

    The trues of a source whose edge is blurred would pass for its scatter.
    """
    parts = min(scanner.detectors[0].merge[0], 3)
    (x, y, z), (x_mm, y_mm, z_mm) = grid.size, grid.voxel_mm
    return Grid((parts * x, parts * y, z), (x_mm / parts, y_mm / parts, z_mm), grid.centre_mm)


def _annihilations(activity: Map, nuclide: str) -> Map:
    """Return where a source's positrons stop. Those beyond its edge would pass for scatter."""
    sigmas, grid = grouped_sigmas_mm(nuclide, 10), activity.grid
    margins = np.ceil(2.5 * max(sigmas) / np.array(grid.voxel_mm)).astype(int) * [1, 1, 0]
    grown = replace(grid, size=tuple((grid.size + 2 * margins).tolist()))
    padded = np.pad(activity.values, margins[::-1, None].repeat(2, 1))
    sides_mm = grid.voxel_mm[::-1]
    blurred = (ndimage.gaussian_filter(padded, np.divide(sigma, sides_mm)) for sigma in sigmas)
    return Map(np.asarray(sum(blurred) / len(sigmas), np.float32), grown)


def _project_source(
    scanner: Scanner,
    lines: Lines,
    settings: ProjectorSettings,
    decays: Map,
    mu: Map,
    scales: Scales,
    free: list[str],
    prompts: Array,
    table: Array | None,
    progress: Progress,
) -> list[SourceBlock]:
    """Return one type's counts, with the source's projection h (eq. 6.8) and its scatter.

    The blocks have slopes for those of the `scales` that are named in `free`.
    """
    source = decays.within(scanner)
    projector = build_projector(lines, source.grid, source.outline, settings)
    projection, attenuation = (
        Projection.of(projector, source.values),
        Attenuation.of(lines, scanner, mu, scales),
    )

    def block(views: Array) -> SourceBlock:
        progress(views[0], lines.views, f"projecting the source, {lines.kind}")
        pairs = lines.pairs_in(views)
        trues = np.zeros((len(pairs), lines.planes), np.float32)
        crossing = projector.crosses(pairs)
        trues[crossing] = projection(pairs[crossing])
        lit = trues.any(axis=1)
        trues[lit] *= projector.factors(pairs[lit]) * attenuation(pairs[lit])
        keep = lit | ((pairs % TAIL_STRIDE == 0) & (table is not None))
        pairs, trues, counts = pairs[keep], trues[keep], prompts[views][lines.has_pair(views)][keep]
        slopes = None
        if free:  # a pair's slope is the mean over its planes, by their counts
            shares = trues / np.maximum(trues.sum(axis=1, keepdims=True), 1e-30)
            slopes = np.stack([(attenuation.slope(n, pairs) * shares).sum(1) for n in free], 1)
        if table is None:  # where the model expects nothing, a stray count outweighs all others
            lit = trues > 1e-3 * trues.max(initial=0)
            return SourceBlock(
                lines, pairs, counts * lit, trues * lit, np.zeros_like(trues), slopes
            )
        return SourceBlock(
            lines, pairs, counts, trues, scatter_on_lines(scanner, lines, table, pairs), slopes
        )

    return spread(block, [(views,) for views in lines.view_blocks(parts=cores())])


def _direct_factors(
    lines: Lines, blocks: list[SourceBlock], fit: Fit, singles: Singles | None
) -> tuple[Array, float]:
    """Return each line's ratio of counts to the fit, and the mean counts of the lines with one."""
    ratios = np.ones((lines.views * lines.radial_bins, lines.planes), np.float32)
    place_of = np.flatnonzero(lines.has_pair(np.arange(lines.views)))
    level = sum(b.trues.sum() for b in blocks) / max(
        sum(np.count_nonzero(b.trues) for b in blocks), 1
    )
    total = lit_lines = 0.0
    for _, pairs, counts, trues, scatter, _ in blocks:
        mean = (
            trues * fit.efficiency.of_pairs(lines, pairs)[:, None]
            + fit.scatter_scales[lines.kind] * scatter
        )
        mean *= fit.efficiency.of_lines(lines, pairs)
        net = counts - (singles.randoms(lines, pairs) if singles else 0.0)
        lit = (trues > LIT * level) & (mean > 0)
        # Both get one count more, since a line that happened to count nothing is not dead.
        ratios[place_of[pairs]] = np.where(lit, np.maximum(net + 1, 0.1) / (mean + 1), 1)
        total, lit_lines = total + net.sum(where=lit), lit_lines + lit.sum()
    return ratios.reshape(lines.views, lines.radial_bins, -1), total / max(lit_lines, 1)
