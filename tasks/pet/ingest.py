"""The `ingest` stage of PET: it sorts list-mode events into sinograms."""

import numpy as np

from sinoflow.pipeline.formats.events import read_events
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.pet.corrections.efficiency import silent_crystals
from sinoflow.pipeline.pet.geometry.lines import Binning, build_lines
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.pet.sorting import sort_events
from sinoflow.pipeline.pet.stored import create_sinogram
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.tasks.stage import Job, stage

MANY_DROPPED = 0.3


@stage("ingest", 1)
def ingest(
    job: Job,
    events: Source,
    window_s: tuple[float, float] | None,
    spec: ScannerSpec,
    binning: Binning,
) -> None:
    scanner = build_scanner(spec)
    lines = build_lines(scanner, binning)
    chunks = read_events(events, crystals=scanner.table())
    data = sort_events(chunks, scanner, lines, events, window_s, job.progress)
    for name, sinograms in ("prompts", data.prompts), ("delayeds", data.delayeds):
        for kind, counts in sinograms.items():
            job.progress(0, 0, f"storing {kind} {name}")
            create_sinogram(job.out, f"{kind}_{name}", counts.shape, counts.dtype, "counts")[
                ...
            ] = counts
    for kind, counts in data.prompts.items():
        job.out.write(
            f"{kind}_overview", counts.sum(axis=2, dtype=np.uint32), ("view", "slot"), "counts"
        )
    for kind, counts in data.delayeds.items():
        job.out.write(
            f"{kind}_delayed_planes", counts.sum(axis=(0, 1), dtype=np.int64), ("plane",), "counts"
        )
    silent = silent_crystals(scanner, data.fans[0])
    job.out.write("fans", data.fans, ("prompts_delayeds", "crystal"), "counts")
    job.out.write("alive", ~silent, ("crystal",))
    job.out.attrs |= data.tally | {"has_delayeds": bool(data.delayeds), "silent": int(silent.sum())}
    if silent.any():
        job.warnings.append(
            f"{silent.sum():,} crystals counted nothing in {events}: they are masked as dead."
        )
    dropped = data.tally["dropped"]
    share = dropped["outside the field"] / (
        data.tally["events"] - dropped["outside the time window"]
    )
    if share > MANY_DROPPED:
        job.warnings.append(
            f"{share:.0%} of the events in {events} lie on lines that miss the field. Check "
            "[scanner] and the crystal numbers, or raise data.field_radius_mm."
        )
