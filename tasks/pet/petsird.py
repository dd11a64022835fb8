"""The stage that takes the efficiencies and the dead time of a PETSIRD file."""

from functools import partial

import numpy as np

from sinoflow.data_specs import pet_arrays
from sinoflow.pipeline.formats.listmode.petsird_efficiencies import read_efficiencies
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.foreign.calibration import is_plausible
from sinoflow.pipeline.pet.geometry.lines import Binning, Lines
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.pet.align import posed
from sinoflow.tasks.pet.foreign import MM3_PER_ML, Filler
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task


@task(name="normalise", version=1)
def normalise(
    job: Job,
    events: Source,
    window_s: tuple[float, float] | None,
    half_life_s: float | None,
    spec: ScannerSpec,
    binning: Binning,
    aligned: Artifact | None,
) -> None:
    """Store each line's efficiency, times its alive fraction while the scan counted."""
    filler = Filler(job, events, build_scanner(posed(spec, aligned)), binning)
    job.progress(0, 0, "reading the efficiencies and the dead time")
    stated, elements, alive = read_efficiencies(
        events, filler.scanner.table(), window_s, half_life_s
    )

    def of_views(scale: float, lines: Lines, views: Array) -> Array:
        pairs = lines.pairs[lines.pairs_in(views)]
        one, other = (
            elements[d.numbers[lines.rings[:, end], pairs[:, [end]]]]
            for end, d in enumerate((lines.a, lines.b))
        )
        values = stated.between(one, other) * np.float32(scale)
        return lines.summed(values) if stated.holds_geometry else lines.averaged(values)

    scale, unit = 1, "relative"
    if stated.is_calibrated:  # The format does not say in which volume it counts the decays.
        is_per_ml = is_plausible(MM3_PER_ML * filler.relative_efficiency(partial(of_views, 1)))
        scale = MM3_PER_ML if is_per_ml else 1
        unit = filler.unit_of(partial(of_views, scale))
    array = pet_arrays.MULTIPLICATIVE if stated.holds_geometry else pet_arrays.LINE_WEIGHTS
    includes = ["normalisation"] + ["dead time"] * (alive is not None)
    filler.factors(array, partial(of_views, scale), unit, includes)
    if alive is not None:
        job.out.attrs["corrected"] = [
            f"its own dead time, which took {1 - alive:.1%} of the counts."
        ]
