"""The stages that take CASToR's histograms, and the terms that its files carry."""

from typing import Literal

import numpy as np

from sinoflow.data_specs import pet_arrays
from sinoflow.pipeline.formats.listmode.castor_records import data_file
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.foreign.castor import Reader, Totals, filled_rates
from sinoflow.pipeline.pet.geometry.lines import Binning, Lines
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.pet.align import posed
from sinoflow.tasks.pet.foreign import MM3_PER_ML, Filler, OfViews
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task


def _opened(
    job: Job, events: Source, source: Source, spec: ScannerSpec, binning: Binning
) -> tuple[Reader, Filler]:
    filler = Filler(job, source, build_scanner(spec), binning)
    return Reader(events, filler.scanner, filler.lines, job.progress), filler


def _coverage(totals: Totals) -> OfViews:
    return lambda lines, views: totals.of_views(lines, views)[1] / np.diff(lines.plane_starts)


@task(name="ingest", version=1)
def ingest(
    job: Job, histogram: Source, spec: ScannerSpec, binning: Binning, aligned: Artifact | None
) -> None:
    """Store the counts of a histogram. The lines that it does not list were not measured."""
    reader, filler = _opened(job, histogram, histogram, posed(spec, aligned), binning)
    totals, header = reader.totals(histogram, "counts"), data_file(histogram.path).header
    listed = sum(float(own.sum(dtype=float)) for own in totals.records.values())
    lines = sum(len(own.pairs) * len(own.rings) for own in filler.lines.values())
    if listed < lines and not any(
        ((totals.sums[kind] == 0) & (own > 0)).any() for kind, own in totals.records.items()
    ):
        job.warnings.append(
            f"{histogram} lists {listed / lines:.0%} of the lines, and none with 0 counts. The "
            "others are taken as not measured. If they counted 0, the image is too high: list them."
        )
    sums = filler.counts(lambda lines, views: totals.of_views(lines, views)[0])
    sums.write(job.out, sums.alive(), {"outside the field or its rings": round(totals.outside)})
    start_s, duration_s = (
        max(header.number(key, 0), 0) for key in ("Start time (s)", "Duration (s)")
    )
    filler.tally(start_s, duration_s, totals.outside)
    if listed < lines:
        filler.fill(pet_arrays.LINE_WEIGHTS, _coverage(totals))


@task(name="normalise", version=1)
def normalise(
    job: Job,
    events: Source,
    factors: Source | None,
    spec: ScannerSpec,
    binning: Binning,
    aligned: Artifact | None,
) -> None:
    """Store each line's efficiency, from the calibration and any file that lists all lines."""
    reader, filler = _opened(job, events, factors or events, posed(spec, aligned), binning)
    scan = data_file(events.named_files()[0])
    if factors and scan.mode == "list":
        reader.check_belongs(factors, "normalisation")
    totals = reader.totals(factors, "normalisation") if factors else None
    is_calibrated, scale = scan.calibration != 1, np.float32(MM3_PER_ML / scan.calibration)
    if (
        totals
        and factors
        and not (is_calibrated or "normalisation" in data_file(factors.path).terms)
    ):
        filler.factors(pet_arrays.LINE_WEIGHTS, _coverage(totals), "relative", [])
        return

    def of_views(lines: Lines, views: Array) -> Array:
        if totals:
            return np.asarray(scale * totals.of_views(lines, views)[0])
        return np.outer(np.full(len(lines.pairs_in(views)), scale), np.diff(lines.plane_starts))

    unit = filler.unit_of(of_views) if is_calibrated else "relative"
    filler.factors(pet_arrays.MULTIPLICATIVE, of_views, unit, ["normalisation"])


@task(name="attenuation", version=1)
def attenuation(
    job: Job,
    events: Source,
    factors: Source,
    spec: ScannerSpec,
    binning: Binning,
    aligned: Artifact | None,
) -> None:
    """Store each line's survival, from a file that lists all lines."""
    reader, filler = _opened(job, events, factors, posed(spec, aligned), binning)
    if data_file(factors.path).mode == "normalisation":
        reader.check_belongs(factors, "attenuation")
    totals = reader.totals(factors, "attenuation")

    def of_views(lines: Lines, views: Array) -> Array:
        sums, records = totals.of_views(lines, views)
        return np.asarray(sums / np.maximum(records, 1))

    filler.fill(pet_arrays.SURVIVAL, of_views)


def _background(
    job: Job,
    name: Literal["randoms", "scatter"],
    events: Source,
    window_s: tuple[float, float] | None,
    duration_s: float | None,
    spec: ScannerSpec,
    binning: Binning,
) -> None:
    """Store the records' rates times the scan's duration."""
    reader, filler = _opened(job, events, events, spec, binning)
    totals, file = reader.totals(events, name, window_s), data_file(events.named_files()[0])
    if file.mode == "histogram":
        seconds = duration_s or file.header.positive("Duration (s)")
        filler.background(name, lambda lines, views: seconds * totals.of_views(lines, views)[0])
        return
    span_s = sum(last - first + 1 for first, last in totals.spans_ms) / 1000
    has_times = any(last > first for first, last in totals.spans_ms)
    seconds = duration_s or (span_s if has_times else file.header.positive("Duration (s)"))
    fills = {kind: filled_rates(totals, lines) for kind, lines in filler.lines.items()}

    def of_views(lines: Lines, views: Array) -> Array:
        (sums, records), (pairs, planes) = totals.of_views(lines, views), fills[lines.kind]
        rates = np.outer(pairs[lines.pairs_in(views)], planes)
        np.divide(sums, records, out=rates, where=records > 0)
        return np.asarray(rates * np.float32(seconds * np.diff(lines.plane_starts)))

    filler.background(name, of_views)


@task(name="randoms", version=1)
def randoms(
    job: Job,
    events: Source,
    window_s: tuple[float, float] | None,
    duration_s: float | None,
    spec: ScannerSpec,
    binning: Binning,
    aligned: Artifact | None,
) -> None:
    """Store the mean randoms, from the rates in the scan's own file."""
    _background(job, "randoms", events, window_s, duration_s, posed(spec, aligned), binning)


@task(name="scatter", version=1)
def scatter(
    job: Job,
    events: Source,
    window_s: tuple[float, float] | None,
    duration_s: float | None,
    spec: ScannerSpec,
    binning: Binning,
    aligned: Artifact | None,
) -> None:
    """Store the mean scatter, from the rates in the scan's own file."""
    _background(job, "scatter", events, window_s, duration_s, posed(spec, aligned), binning)
