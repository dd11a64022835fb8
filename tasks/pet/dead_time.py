"""The `dead_time` stage of PET: it finds the share of its photons that each crystal counted."""

import numpy as np

from sinoflow.data_specs import pet_arrays, pet_series_arrays
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.pet.corrections.dead_time import Losses, about_losses, lost_share
from sinoflow.pipeline.pet.corrections.randoms import fit_singles
from sinoflow.pipeline.pet.geometry.lines import Binning, build_lines
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.pet.series.stored import StoredFrames
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.spec.pet_series import DeadTime
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.pet.align import posed
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task


@task(name="dead_time", version=1)
def dead_time(
    job: Job,
    settings: DeadTime,
    events: Source,
    singles: Source | None,
    duration_s: float | None,
    ingest: Artifact,
    frames: Artifact | None,
    spec: ScannerSpec,
    binning: Binning,
    aligned: Artifact | None = None,
) -> None:
    """Store the live shares of the whole scan, and then those of each frame."""
    scanner, randoms = build_scanner(posed(spec, aligned)), None
    lines = build_lines(scanner, binning)
    if ingest.attrs["has_delayeds"]:
        totals = {kind: ingest.read(pet_arrays.DELAYED_PLANES.of(kind)) for kind in lines}
        randoms = fit_singles(lines, ingest.read(pet_arrays.FANS)[1], totals)
    losses = Losses.of(settings, scanner, lines, events, singles, ingest.attrs, duration_s)
    shares = [losses.live_shares(losses.whole, randoms)]
    if frames:
        stored = StoredFrames(frames, lines)
        shares += [losses.live_shares(t, stored.singles(n)) for n, t in enumerate(stored.timings)]
    job.out.write(pet_series_arrays.LIVE, np.stack(shares))
    fan_sums = ingest.read(pet_arrays.FANS)[0]
    job.out.attrs["lost"] = [lost_share(own, fan_sums) for own in shares]
    job.warnings += about_losses(min(shares, key=np.mean), settings)
