"""The `frame_scatter` stage of PET: it simulates the single scatter of each frame."""

import numpy as np

from sinoflow.data_specs import pet_arrays, pet_series_arrays
from sinoflow.pipeline.parallel.cores import spread
from sinoflow.pipeline.pet.coarse import CoarseResult
from sinoflow.pipeline.pet.corrections.data_model import Decay, Timing
from sinoflow.pipeline.pet.geometry.lines import Binning
from sinoflow.pipeline.pet.series.scatter import FrameCounts, FrameScatter
from sinoflow.pipeline.pet.series.stored import StoredFrames, with_live_shares
from sinoflow.pipeline.pet.stored import read_map, read_seen_body
from sinoflow.pipeline.spec.pet import Energy
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.pet.align import posed
from sinoflow.tasks.pet.inputs import ModelInputs
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task


@task(name="frame_scatter", version=2)
def frame_scatter(
    job: Job,
    frames: Artifact,
    scatter: Artifact,
    mumap: Artifact,
    energy: Energy,
    spec: ScannerSpec,
    binning: Binning,
    decay: Decay,
    ingest: Artifact,
    lut: Artifact,
    attenuation: Artifact | None,
    randoms: Artifact | None,
    normalise: Artifact | None,
    aligned: Artifact | None = None,
    dead_time: Artifact | None = None,
    is_bed: bool = False,
) -> None:
    """Store each type's scatter in each frame. `scatter` holds that of the whole scan."""
    inputs = ModelInputs(
        posed(spec, aligned), binning, decay, ingest, lut, attenuation, randoms, normalise
    )
    live = dead_time.read(pet_series_arrays.LIVE) if dead_time else None
    data_models = with_live_shares(inputs.read_data_models(), None if live is None else live[0])
    stored = StoredFrames(frames, {kind: own.lines for kind, own in data_models.items()})
    tables = {kind: scatter.read(pet_arrays.SCATTER.of(kind)) for kind in data_models}
    first, image = next(iter(data_models.values())), read_map(scatter, pet_arrays.COARSE_IMAGE)
    mu = read_seen_body(mumap, first.scanner)
    whole = CoarseResult(image, scatter.attrs["balance"], tables, scatter.attrs["fits"])
    simulate = FrameScatter(
        data_models, whole, binning.field_radius_mm, mu, energy, job.progress, is_bed
    )
    count, has_randoms = len(stored.tallies), first.randoms is not None
    exposures = stored.exposures(decay, Timing.of(ingest.attrs))
    targets = {
        kind: job.out.create(
            pet_series_arrays.SCATTER.of(kind), (count, *own.shape), np.float32, (1, *own.shape)
        )
        for kind, own in tables.items()
    }

    shape = image.grid.shape
    images = job.out.create(
        pet_series_arrays.COARSE_IMAGES, (count, *shape), np.float32, (1, *shape)
    )

    def store(frame: int) -> dict[str, float]:
        job.progress(frame, count, f"frame {frame + 1}")
        found, totals = {k: 0 * own for k, own in tables.items()}, dict.fromkeys(tables, 0.0)
        rough = 0 * image.values
        if stored.tallies[frame]["duration_s"]:
            shares = None if live is None else live[1 + frame] / live[0]
            own_live = {
                kind: 1.0
                if shares is None
                else shares[own.a.numbers].mean() * shares[own.b.numbers].mean()
                for kind, own in stored.lines.items()
            }
            delayeds = stored.counts(frame, delayed=True) if has_randoms else None
            found, totals, rough = simulate(
                FrameCounts(stored.counts(frame), delayeds, exposures[frame], own_live)
            )
        for kind, table in found.items():
            targets[kind][frame] = table
        images[frame] = rough
        return totals

    job.out.attrs["totals"] = spread(store, [(frame,) for frame in range(count)])
