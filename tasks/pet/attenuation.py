"""The `attenuation` stage of PET: it finds the share of photon pairs that survive on each line."""

import numpy as np

from sinoflow.data_specs import pet_arrays
from sinoflow.pipeline.parallel.cores import cores, ranges, spread
from sinoflow.pipeline.pet.corrections.attenuation import Attenuation
from sinoflow.pipeline.pet.geometry.lines import BLOCK_LINES, BLOCK_PAIRS, Binning, build_lines
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.pet.stored import create_sinogram, read_seen_body
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.store.artifact import Artifact, Fillable
from sinoflow.tasks.pet.align import posed
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task


@task(name="attenuation", version=4)
def attenuation(
    job: Job,
    spec: ScannerSpec,
    binning: Binning,
    mumap: Artifact | None,
    aligned: Artifact | None = None,
    fitted: Artifact | None = None,
) -> None:
    """Store each type's sinogram of survival, through the further arrays and any mapped body.

    `fitted` is a normalisation that has fitted the attenuation of those arrays.
    """
    scales = fitted.attrs["attenuation_scales"] if fitted else None
    scanner = build_scanner(posed(spec, aligned))
    mu = read_seen_body(mumap, scanner) if mumap else None

    def write(factors: Attenuation, target: Fillable, start: int, stop: int) -> None:
        job.progress(start, factors.lines.views, factors.lines.kind)
        target[start:stop] = factors.of_views(np.arange(start, stop))

    for kind, lines in build_lines(scanner, binning).items():
        factors = Attenuation.of(lines, scanner, mu, scales)
        target = create_sinogram(
            job.out,
            pet_arrays.SURVIVAL.of(kind),
            (lines.views, lines.radial_bins, lines.planes),
            np.float32,
        )
        parts = len(lines.pairs) * len(lines.rings) // BLOCK_LINES, len(lines.pairs) // BLOCK_PAIRS
        blocks = ranges(lines.views, max(cores(), *parts))
        spread(write, [(factors, target, *block) for block in blocks])
