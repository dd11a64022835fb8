"""The stages of PET's corrections. Each gives a term of the model; none changes the data."""

from functools import partial
from typing import Any

import numpy as np

from pipeline.cores import cores, ranges, spread
from pipeline.pet import normalise as normalising
from pipeline.pet.attenuation import Attenuation
from pipeline.pet.efficiency import own_efficiencies
from pipeline.pet.lines import BLOCK_LINES, Binning, build_lines
from pipeline.pet.maps import BodyFile, Map, insert_map, read_body
from pipeline.pet.projector import Optics
from pipeline.pet.randoms import Singles, fit_singles
from pipeline.pet.scanner import build_scanner
from pipeline.pet.stored import (
    create_sinogram,
    read_efficiency,
    read_map,
    read_projector,
    sinogram,
    write_efficiency,
    write_map,
)
from pipeline.pet.survey import Scaling, survey
from pipeline.pet.terms import Decay, Terms
from pipeline.spec.pet import Energy, NormalisationScan
from pipeline.spec.pet_scanner import ScannerSpec
from pipeline.store import Artifact
from tasks.stage import Job, stage

PLAUSIBLE_SCALES = 0.4, 2.5


@stage("mumap", 1)
def mumap(job: Job, body: BodyFile, spec: ScannerSpec) -> None:
    scanner = build_scanner(spec)
    mu, warnings = read_body(body, scanner)
    job.warnings += warnings
    write_map(job.out, "body", mu, "1/mm")
    if scanner.insert:
        write_map(job.out, "insert", Map(insert_map(scanner.insert, mu.grid), mu.grid), "1/mm")


@stage("attenuation", 2)
def attenuation(job: Job, spec: ScannerSpec, binning: Binning, mumap: Artifact | None) -> None:
    scanner, mu = build_scanner(spec), read_map(mumap, "body") if mumap else None

    def write(factors: Attenuation, target: Any, start: int, stop: int) -> None:
        lines, views = factors.lines, np.arange(start, stop)
        job.progress(start, lines.views, lines.kind)
        block = np.ones((len(views), lines.slots, lines.planes), np.float32)
        block[lines.filled(views)] = factors(lines.pairs_in(views))
        target[start:stop] = block

    for kind, lines in build_lines(scanner, binning).items():
        factors = Attenuation.of(lines, scanner, mu)
        target = create_sinogram(
            job.out, kind, (lines.views, lines.slots, lines.planes), np.float32
        )
        blocks = ranges(
            lines.views, max(cores(), len(lines.pairs) * len(lines.rings) // BLOCK_LINES)
        )
        spread(write, [(factors, target, *block) for block in blocks])


@stage("normalise", 2)
def normalise(
    job: Job,
    scan: NormalisationScan,
    spec: ScannerSpec,
    binning: Binning,
    optics: Optics,
    energy: Energy,
) -> None:
    scanner = build_scanner(spec)
    found = normalising.normalise(scan, scanner, binning, optics, energy, job.progress)
    efficiency = found.fit.efficiency
    write_efficiency(job.out, efficiency)
    job.out.write("efficiency", own_efficiencies(scanner, efficiency.crystals), ("crystal",))
    for kind, ratios in found.direct.items():
        create_sinogram(job.out, f"{kind}_direct", ratios.shape, np.float32)[...] = ratios
    dead_planes = {
        kind: lines.rings[efficiency.planes[kind][tuple(lines.rings.T)] == 0].tolist()
        for kind, lines in build_lines(scanner, binning).items()
    }
    dead = np.flatnonzero(efficiency.crystals == 0).tolist()
    job.out.attrs |= {
        "dead_crystals": dead,
        "dead_sinograms": dead_planes,
        "counts_per_crystal": found.counts_per_crystal,
        "scatter_scales": found.fit.scatter_scales,
        "costs": found.fit.costs,
    }
    job.warnings += found.warnings
    if (sinograms := sum(map(len, dead_planes.values()))) or dead:
        job.warnings.append(
            f"{scan.events} shows {len(dead):,} dead crystals and {sinograms:,} dead sinograms. "
            "They are masked."
        )


@stage("randoms", 1)
def randoms(job: Job, ingest: Artifact, spec: ScannerSpec, binning: Binning, method: str) -> None:
    job.out.attrs["method"] = method if ingest.attrs["has_delayeds"] else "none"
    if job.out.attrs["method"] == "singles":
        lines = build_lines(build_scanner(spec), binning)
        totals = {kind: ingest.read(f"{kind}_delayed_planes") for kind in lines}
        singles = fit_singles(lines, ingest.read("fans")[1], totals)
        job.out.write("rates", singles.rates, ("crystal",))
        for kind, windows in singles.windows.items():
            job.out.write(f"{kind}_windows", windows, ("ring_pair",))


@stage("scatter", 2)
def scatter(job: Job, mumap: Artifact, energy: Energy, scaling: Scaling, *inputs: Any) -> None:
    """`inputs` are those of `read_terms`."""
    terms, binning, calibrated = read_terms(*inputs), inputs[1], inputs[-1] is not None
    mu = read_map(mumap, "body")
    found = survey(
        terms, binning.field_radius_mm, not calibrated, mu, energy, scaling, job.progress
    )
    for kind, table in found.scatter.items():
        job.out.write(kind, table, ("column_a", "column_b", "ring_a", "ring_b"), "counts")
    write_map(job.out, "rough", found.image, "Bq/mL" if calibrated else "relative")
    job.out.attrs |= {"fits": found.fits, "balance": found.balance}
    for kind, fit in found.fits.items():
        if not PLAUSIBLE_SCALES[0] < float(fit["scale"]) < PLAUSIBLE_SCALES[1]:
            job.warnings.append(
                f"The {kind} scatter needed {fit['scale']:.2g} times its simulated level. Check "
                "the attenuation map, data.energy_window_kev and the randoms."
            )


def read_terms(
    spec: ScannerSpec,
    binning: Binning,
    decay: Decay,
    ingest: Artifact,
    lut: Artifact,
    attenuation: Artifact | None,
    randoms: Artifact | None,
    normalise: Artifact | None,
) -> dict[str, Terms]:
    """Each type's model, without the scatter."""
    scanner = build_scanner(spec)
    lines = build_lines(scanner, binning)
    efficiency = read_efficiency(normalise, list(lines), ingest.read("alive"))
    exposure = decay.exposure(ingest.attrs["start_s"], ingest.attrs["duration_s"])
    method, singles = randoms.attrs["method"] if randoms else "none", None
    if randoms and method == "singles":
        singles = Singles(
            randoms.read("rates"), {kind: randoms.read(f"{kind}_windows") for kind in lines}
        )
    return {
        kind: Terms(
            scanner,
            read_projector(lut, each),
            partial(ingest.read, f"{kind}_prompts"),
            efficiency,
            exposure,
            attenuation=sinogram(attenuation, kind),
            randoms=sinogram(ingest, f"{kind}_delayeds") if method == "delayeds" else singles,
            direct=sinogram(normalise, f"{kind}_direct"),
        )
        for kind, each in lines.items()
    }
