"""The `timing` stage of PET: it finds how late each crystal is, from the scan of a known source."""

from functools import partial

import numpy as np

from sinoflow.data_specs import pet_event_arrays as arrays
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.parallel.cores import spread
from sinoflow.pipeline.pet.corrections.normalise import known_source
from sinoflow.pipeline.pet.geometry.lines import Binning, build_lines
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.pet.listmode.offsets import fit_offsets, read_residuals, residuals
from sinoflow.pipeline.pet.listmode.records import Dealer
from sinoflow.pipeline.pet.listmode.rows import MM_PER_PS, Tubes
from sinoflow.pipeline.pet.listmode.times import TimeTally, TofSettings
from sinoflow.pipeline.pet.reading import ScannerEvents
from sinoflow.pipeline.pet.series.schedule import Schedule
from sinoflow.pipeline.pet.sorting import sort_events
from sinoflow.pipeline.solve.blur import FWHM_PER_SIGMA
from sinoflow.pipeline.spec.pet import NormalisationScan
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.spec.pet_tof import TimingScan
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.pet.align import posed
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task

NOISY = 0.3  # of the times' σ: an error of each crystal that widens them by a tenth


@task(name="timing", version=2)
def timing(
    job: Job,
    scan: TimingScan,
    fwhm_ps: dict[str, float],
    spec: ScannerSpec,
    binning: Binning,
    aligned: Artifact | None = None,
) -> None:
    """Store each crystal's offset in time, for either sign of the times of flight."""
    scanner = build_scanner(posed(spec, aligned))
    lines, real = build_lines(scanner, binning), scanner.unmerged
    known = NormalisationScan(events=scan.events, activity=scan.activity, shapes=scan.shapes)
    source = known_source(known, scanner, "timing")[0]
    chunks = ScannerEvents(scan.events, scanner)
    counted = sort_events(chunks, scanner, lines, scan.events, None, job.progress, "timing").tally
    if is_swapped := counted["is_swapped"]:
        job.warnings.append(f"{scan.events}: {counted['corrected'][0]}")
    dealer = Dealer(scanner, lines, job.scratch(), Schedule.of_window(None), is_swapped)
    tally = TimeTally(TofSettings(fwhm_ps))
    dealer.deal(ScannerEvents(scan.events, scanner, is_real=True), None, tally.usable, job.progress)
    if tally.missing == tally.prompts:
        raise InputError(
            f"timing.events: {scan.events} has no times of flight. Give it a column tof_ps, or "
            "remove [timing]."
        )
    job.warnings += tally.checked(scan.events)
    with (path := dealer.folder / "residuals").open("wb") as file:
        for kind in lines:
            sigma_mm, pile = MM_PER_PS * fwhm_ps[kind] / FWHM_PER_SIGMA, dealer.pile(0, kind)
            for piece in residuals(pile.pieces(), Tubes(real, kind), source, sigma_mm):
                job.progress(0, 0, f"the source's times, {kind}")
                piece.tofile(file)
    if not path.stat().st_size:
        raise InputError(
            f"timing: no line of {scan.events} meets the known source. Check its place."
        )
    calls = [(partial(read_residuals, path), real.crystals, sign, job.progress) for sign in (1, -1)]
    fits = spread(fit_offsets, calls)
    job.out.write(arrays.OFFSETS, np.stack([fit.late_ps for fit in fits], dtype=float))
    job.out.attrs |= {"error_ps": fits[0].error_ps, "spread_ps": [fit.spread_ps for fit in fits]}
    if fits[0].error_ps > NOISY * min(fwhm_ps.values()) / FWHM_PER_SIGMA:
        job.warnings.append(
            f"timing: {scan.events} gives each crystal's offset only to ±{fits[0].error_ps:.0f} "
            "ps. Scan the known source for longer, or use a thinner one."
        )
