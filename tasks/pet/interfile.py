"""The stages that take an Interfile sinogram, and its multiplicative and additive terms."""

from dataclasses import replace

import numpy as np

from sinoflow.data_specs import pet_arrays
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.exam import exam_of
from sinoflow.pipeline.formats.interfile.facts import OWN_UNIT, timing_s
from sinoflow.pipeline.formats.interfile.reading import open_sinogram
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.foreign import conventions
from sinoflow.pipeline.pet.foreign.interfile import (
    STRAY,
    Background,
    Factors,
    SinogramScan,
    Survey,
    open_term,
)
from sinoflow.pipeline.pet.foreign.rebinning import ViewReader
from sinoflow.pipeline.pet.geometry.lines import Binning, build_lines
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.pet.sorting import REASONS
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.pet.foreign import Filler, OfViews
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task

GAPS = "in gaps between the crystals"
BUSY_RING = 100  # counts, beside which a ring with none is dead or stands for a gap


def _opened(
    job: Job, sinogram: Source, source: Source, spec: ScannerSpec, binning: Binning
) -> tuple[SinogramScan, Filler]:
    scanner = build_scanner(spec)
    scan = SinogramScan(open_sinogram(sinogram), build_lines(scanner, binning)["SS"], job.progress)
    return scan, Filler(job, source, scanner, binning)


def _on_lines(scan: SinogramScan, read: ViewReader) -> OfViews:
    return lambda lines, views: scan.rebinning.on_lines(read, lines.pairs_in(views))


@task(name="ingest", version=2)
def ingest(
    job: Job, sinogram: Source, spec: ScannerSpec, binning: Binning, is_normalised: bool
) -> None:
    """Store the prompts and any delayeds of an Interfile sinogram, on the scanner's lines.

    Unless a normalisation follows, data that our crystals do not explain become line integrals.
    """
    scan, filler = _opened(job, sinogram, sinogram, spec, binning)
    rebinning, delayeds = scan.rebinning, scan.file.delayeds
    surveys = [scan.survey(file) for file in (scan.file, delayeds) if file]
    sums = filler.counts(
        _on_lines(scan, scan.file.read),
        _on_lines(scan, delayeds.read) if delayeds and surveys[1].total else None,
    )
    alive = sums.alive() & ~_in_silent_rings(scan, sums.fans[0])
    if surveys[0].in_gaps > STRAY * surveys[0].total and np.mean(~alive) > STRAY:
        raise InputError(
            f"{sinogram} has counts where [scanner] has gaps, and none in {(~alive).sum():,} "
            "crystals. So the blocks lie elsewhere: check first_angle_deg, or take the scanner "
            "from the header with `sinoflow init`."
        )
    lost = np.sum([[own.outside_field, own.beyond_rings, own.in_gaps] for own in surveys], axis=0)
    sums.write(job.out, alive, dict(zip((*REASONS[1:], GAPS), map(round, lost), strict=True)))
    outside = surveys[0].outside_field - sum(own.outside_field for own in surveys[1:])
    filler.tally(*timing_s(scan.file), outside)
    if not rebinning.is_whole:
        filler.fill(pet_arrays.LINE_WEIGHTS, lambda own, v: rebinning.coverage(own.pairs_in(v)))
    job.warnings += _about_bins(scan, surveys[0], alive)
    if not is_normalised and (sign := scan.sign_of_line_integrals(surveys[0])):
        has_means, doubt = scan.has_means(surveys[0]), ""
        if has_means is None:  # Counts that were summed stay whole numbers.
            has_means = surveys[0].has_fractions
            doubt = _about_planes(sinogram, has_means) if scan.all_ring_pairs.max() > 1 else ""
        members = np.float32(1 if has_means else scan.all_ring_pairs)
        shape = scan.file.layout.positions, scan.file.layout.planes
        plain = _on_lines(scan, lambda views: np.broadcast_to(members, (len(views), *shape)))
        filler.fill(pet_arrays.MULTIPLICATIVE, plain)
        job.warnings.append(
            f"{sinogram} is taken as plain line integrals, without our model of the crystals' "
            f"sensitivity, as {sign}. If it was measured, give data.multiplicative."
        )
        job.warnings += [doubt] * bool(doubt)


def _about_planes(sinogram: Source, has_means: bool) -> str:
    """Return the warning for planes that may be the means or the sums of their ring pairs."""
    taken, other, ends = ("means", "sums", "low") if has_means else ("sums", "means", "high")
    factors = "each plane's number of ring pairs" if has_means else "ones"
    return (
        f"The planes of {sinogram} are taken as the {taken} of their ring pairs, as its values are "
        f"{'not ' * has_means}whole numbers. If they are the {other}, the image's ends along z are "
        f"too {ends}: give a sinogram of {factors} as data.multiplicative."
    )


def _in_silent_rings(scan: SinogramScan, fan_sums: Array) -> Array:
    """Return a (crystal,) mask of the rings that counted nothing between two busy ones."""
    numbers, is_silent = scan.lines.a.numbers, np.zeros(len(fan_sums), bool)
    counts = fan_sums[numbers].sum(axis=1)
    is_between = np.minimum(counts[2:], counts[:-2]) >= BUSY_RING
    is_silent[numbers[1:-1][is_between & (counts[1:-1] == 0)]] = True
    return is_silent


def _about_bins(scan: SinogramScan, survey: Survey, alive: Array) -> list[str]:
    """Return warnings of where the file's bins are not the scanner's lines."""
    layout, name, found = scan.file.layout, scan.file.header.path, []
    if not alive.all():
        found.append(
            f"{(~alive).sum():,} crystals counted nothing in {name}: they are masked as dead."
        )
    if (share := survey.in_gaps / survey.total) > STRAY:
        found.append(
            f"{share:.0%} of the counts in {name} lie in gaps between the blocks of [scanner], and "
            "are left out. That is right for a simulation. Otherwise check [scanner]."
        )
    if abs(turn := scan.rebinning.match.turn) > 0.25:
        found.append(
            f"The crystals of [scanner] lie {turn * 360 / layout.cylinder.detectors:.2g}° past the "
            f"detectors of {name}, and the image is turned by as much. Check first_angle_deg."
        )
    if layout.mashing > 1:
        found.append(
            f"{name} adds {layout.mashing} views into one. Each gets an even share of the counts, "
            "which blurs the image a little, far from the axis."
        )
    return found


@task(name="normalise", version=1)
def normalise(
    job: Job,
    multiplicative: Source,
    form: str,
    sinogram: Source,
    spec: ScannerSpec,
    binning: Binning,
    ingest: Artifact,
) -> None:
    """Store the multiplicative term, after checking that it is no reciprocal."""
    scan, filler = _opened(job, sinogram, multiplicative, spec, binning)
    factors = Factors.of(open_term(multiplicative, "multiplicative", scan.file), scan.file)
    header, (sums, logs) = factors.file.header, scan.logarithms(factors)
    prompts = ingest.attrs["kept"]["SS"]["prompts"]
    if (masked := 1 - sums.prompts.sum() / max(prompts, 1)) > 0.5:
        raise InputError(
            f"data.multiplicative: {multiplicative} is 0 for {masked:.0%} of the prompts. Give the "
            "term of this scan."
        )
    if masked > STRAY and masked * prompts > 1:
        job.warnings.append(
            f"data.multiplicative: {multiplicative} is 0 for {masked:.0%} of the prompts, which "
            "are left out. Check that it is the term of this scan."
        )
    is_reciprocal, corrected = form == "correction", []
    is_sure, sign = conventions.evidence_of_reciprocal(sums, -logs if is_reciprocal else logs)
    if is_sure and form == "auto":
        is_reciprocal = True
        corrected.append(
            f"{multiplicative.path.name} holds corrections and not efficiencies, as {sign}. Its "
            'reciprocal is used. Set data.multiplicative_form to "correction" to confirm that, or '
            'to "efficiency" to undo it.'
        )
    elif is_sure or (sign and form == "auto"):
        other = "efficiency" if is_reciprocal else "correction"
        job.warnings.append(
            f"data.multiplicative: the efficiency from {multiplicative} may be upside down, as "
            f'{sign}. If so the image is wrong: set data.multiplicative_form = "{other}".'
        )
    factors = replace(factors, is_reciprocal=is_reciprocal)
    unit, stated = header.text(OWN_UNIT, ""), exam_of(header).by_key
    keys = ("half_life_s", "positron_fraction") if unit else ()
    decay = {key: stated[f"data.{key}"].value for key in keys if f"data.{key}" in stated}
    includes = ["normalisation", "attenuation", "dead time", "duration"]
    unit = unit if unit == "Bq/mL" else "relative"
    filler.factors(pet_arrays.MULTIPLICATIVE, _on_lines(scan, factors), unit, includes)
    job.out.attrs |= {"decay": decay, "typical": factors.typical, "is_reciprocal": is_reciprocal}
    job.out.attrs["corrected"] = corrected
    job.warnings += [f"data.multiplicative: {text}" for text in corrected]


@task(name="scatter", version=2)
def scatter(
    job: Job,
    additive: Source,
    form: str,
    multiplicative: Source | None,
    sinogram: Source,
    spec: ScannerSpec,
    binning: Binning,
    normalise: Artifact | None,
) -> None:
    """Store the additive term in counts, after checking it against the prompts."""
    scan, filler = _opened(job, sinogram, additive, spec, binning)
    factors = None
    if multiplicative and normalise:
        file = open_term(multiplicative, "multiplicative", scan.file)
        factors = Factors(file, normalise.attrs["typical"], normalise.attrs["is_reciprocal"])
    divided = Background(open_term(additive, "additive", scan.file), factors)
    in_counts = replace(divided, is_in_counts=True)
    sums, readings = scan.pair_sums(factors, lambda views: [divided(views), in_counts(views)])
    is_sure, sign = conventions.evidence_of_counts(sums, *readings)
    is_in_counts = form == "counts" or (is_sure and form == "auto")
    if sign and form == "auto":
        verdict = "is taken to be" if is_sure else "may be"
        excess = conventions.excess_of(sums, *readings)
        effect = (
            f" The image is then about {abs(excess):.0%} too {'high' if excess > 0 else 'low'}."
        )
        job.warnings.append(
            f"data.additive: {additive} {verdict} in counts, and not divided by "
            f"data.multiplicative, as {sign}.{effect * (not is_sure)} Set data.additive_form to "
            '"counts" if so, and else to "divided".'
        )
    fill = conventions.fill_of(sums, readings[is_in_counts])
    if not conventions.FULL[0] < fill < conventions.FULL[1]:
        effect = "too low" if fill > 1 else "too high, unless the object fills the field"
        job.warnings.append(
            f"data.additive: {additive} gives {fill:.0%} of the prompts on the emptiest lines, so "
            f"the image is {effect}. Check that it holds the randoms and the scatter of this scan, "
            "and data.additive_form."
        )
    filler.background("scatter", _on_lines(scan, in_counts if is_in_counts else divided))
    job.out.attrs["includes"] = ["randoms", "scatter"]
