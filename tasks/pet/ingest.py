"""The `ingest` stage of PET: it sorts list-mode events into sinograms."""

import numpy as np

from sinoflow.data_specs import pet_arrays
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.pet.corrections.efficiency import find_dead_crystals
from sinoflow.pipeline.pet.geometry.lines import Binning, build_lines
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.pet.reading import ScannerEvents
from sinoflow.pipeline.pet.sorting import sort_events
from sinoflow.pipeline.pet.stored import create_sinogram
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.pet.align import posed
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task

MANY_DROPPED = 0.3


@task(name="ingest", version=5)
def ingest(
    job: Job,
    events: Source,
    window_s: tuple[float, float] | None,
    spec: ScannerSpec,
    binning: Binning,
    aligned: Artifact | None = None,
    has_duration: bool = False,
) -> None:
    """Store each type's prompts and delayeds within the time window, and their sums.

    With `has_duration` the spec states the duration, so faults of the clock give no warning.
    """
    scanner = build_scanner(posed(spec, aligned))
    lines = build_lines(scanner, binning)
    chunks = ScannerEvents(events, scanner)
    data = sort_events(chunks, scanner, lines, events, window_s, job.progress, "data", has_duration)
    job.warnings += data.warnings
    for array, sinograms in (
        (pet_arrays.PROMPTS, data.prompts),
        (pet_arrays.DELAYEDS, data.delayeds),
    ):
        for kind, counts in sinograms.items():
            job.progress(0, 0, f"storing {array.of(kind).name.replace('_', ' ')}")
            create_sinogram(job.out, array.of(kind), counts.shape, counts.dtype)[...] = counts
    for kind, counts in data.prompts.items():
        job.out.write(pet_arrays.OVERVIEW.of(kind), counts.sum(axis=2, dtype=np.uint32))
    for kind, counts in data.delayeds.items():
        job.out.write(pet_arrays.DELAYED_PLANES.of(kind), counts.sum(axis=(0, 1), dtype=np.int64))
    dead = find_dead_crystals(scanner, data.fan_sums[0])
    job.out.write(pet_arrays.FANS, data.fan_sums)
    job.out.write(pet_arrays.ALIVE, ~dead)
    job.out.attrs |= data.tally | {"has_delayeds": bool(data.delayeds), "silent": int(dead.sum())}
    if dead.any():
        job.warnings.append(
            f"{dead.sum():,} crystals counted nothing in {events}: they are masked as dead."
        )
    outside = data.tally["net_outside"]  # randoms miss the field in any scan
    inside = sum(own["prompts"] - own["delayeds"] for own in data.tally["kept"].values())
    is_clear = outside > 4 * data.tally["dropped"]["outside the field"] ** 0.5
    steep = data.tally["dropped"]["beyond the ring difference"]
    share = outside / (outside + max(inside, 0) + steep) if is_clear else 0
    if share > MANY_DROPPED:
        job.warnings.append(
            f"{share:.0%} of the events in {events} lie on lines that miss the field. Check "
            "[scanner] and the crystal numbers, or raise data.field_radius_mm."
        )
