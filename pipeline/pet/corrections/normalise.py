"""Normalisation and calibration from the scan of a known source (Keesing §6.2.3)."""

from dataclasses import dataclass, replace

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.events import EventFiles
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.cores import cores, spread
from sinoflow.pipeline.pet.corrections.attenuation import Attenuation
from sinoflow.pipeline.pet.corrections.components import Fit, SourceBlock, fit_components
from sinoflow.pipeline.pet.corrections.data_model import Decay, Timing
from sinoflow.pipeline.pet.corrections.efficiency import find_dead_crystals
from sinoflow.pipeline.pet.corrections.maps import (
    BodyFile,
    Map,
    place,
    read_body,
    read_placed,
    shapes_grid,
)
from sinoflow.pipeline.pet.corrections.randoms import Singles, fit_singles
from sinoflow.pipeline.pet.corrections.scatter import ScatterModel, scatter_on_lines
from sinoflow.pipeline.pet.geometry.lines import Binning, Lines, build_lines
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.pet.projector.choice import Projection, ProjectorSettings, build_projector
from sinoflow.pipeline.pet.sorting import sort_events
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.quality.phantom import voxelise
from sinoflow.pipeline.spec.pet import Energy, NormalisationScan

TAIL_STRIDE = 4  # lines that miss the source only set the scatter's scale, so 1 in 4 is enough
FEWEST_DIRECT_COUNTS = 25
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


def normalise(
    scan: NormalisationScan,
    scanner: Scanner,
    binning: Binning,
    settings: ProjectorSettings,
    energy: Energy,
    progress: Progress = silent,
) -> Normalisation:
    """Read and sort the scan of a known source, and return the normalisation that fits it."""
    lines = build_lines(scanner, replace(binning, span=1))
    activity, mu, warnings = known_source(scan, scanner)
    events, window_s = EventFiles(scan.events, scanner.table()), scan.time_window_s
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
    blocks = []
    for kind, each in lines.items():
        blocks += _project_source(
            scanner, each, settings, decays, mu, data.prompts.pop(kind), tables.get(kind), progress
        )
    fit = fit_components(
        blocks,
        find_dead_crystals(scanner, data.fan_sums[0]),
        singles,
        scan.optimiser,
        scan.iterations,
        progress,
    )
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
    return Normalisation(fit, direct, median_counts, warnings, data.tally["corrected"])


def known_source(scan: NormalisationScan, scanner: Scanner) -> tuple[Map, Map, list[str]]:
    """Return the source's activity in Bq/mL, its attenuation in 1/mm, and warnings about them."""
    if scan.activity:
        activity = place(read_placed(scan.activity), scanner)
        mu = Map(np.zeros_like(activity.values), activity.grid)
    else:
        grid = shapes_grid(scan.shapes, scanner)
        activity = Map(voxelise(scan.shapes, grid, "bq_per_ml"), grid)
        mu = Map(voxelise(scan.shapes, grid, "mu_per_mm").clip(0), grid)
    activity = Map(activity.values.clip(0), activity.grid)
    if not activity.within(scanner).values.any():
        raise InputError(
            "normalisation: the known source has no activity inside the scanner. Check its "
            "position and its bq_per_ml."
        )
    body = BodyFile.of(scan)
    return activity, *(read_body(body, scanner) if body else (mu, []))


def _project_source(
    scanner: Scanner,
    lines: Lines,
    settings: ProjectorSettings,
    decays: Map,
    mu: Map,
    prompts: Array,
    table: Array | None,
    progress: Progress,
) -> list[SourceBlock]:
    """Return one type's counts, with the source's projection h (eq. 6.8) and its scatter."""
    source = decays.within(scanner)
    projector = build_projector(lines, source.grid, source.outline, settings)
    projection, attenuation = (
        Projection.of(projector, source.values),
        Attenuation.of(lines, scanner, mu),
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
        if table is None:  # where the model expects nothing, a stray count outweighs all others
            lit = trues > 1e-3 * trues.max(initial=0)
            return SourceBlock(lines, pairs, counts * lit, trues * lit, np.zeros_like(trues))
        return SourceBlock(
            lines, pairs, counts, trues, scatter_on_lines(scanner, lines, table, pairs)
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
    for _, pairs, counts, trues, scatter in blocks:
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
