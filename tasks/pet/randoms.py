"""The `randoms` stage of PET: it estimates the random coincidences from the delayed ones."""

from sinoflow.data_specs import pet_arrays
from sinoflow.pipeline.pet.corrections.randoms import fit_singles
from sinoflow.pipeline.pet.geometry.lines import Binning, build_lines
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.pet.align import posed
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task


@task(name="randoms", version=2)
def randoms(
    job: Job,
    ingest: Artifact,
    spec: ScannerSpec,
    binning: Binning,
    method: str,
    aligned: Artifact | None = None,
) -> None:
    """Store the singles rates for method 'singles'. Method 'delayeds' needs nothing stored."""
    job.out.attrs["method"] = method if ingest.attrs["has_delayeds"] else "none"
    if job.out.attrs["method"] == "singles":
        lines = build_lines(build_scanner(posed(spec, aligned)), binning)
        totals = {kind: ingest.read(pet_arrays.DELAYED_PLANES.of(kind)) for kind in lines}
        singles = fit_singles(lines, ingest.read(pet_arrays.FANS)[1], totals)
        job.out.write(pet_arrays.SINGLES_RATES, singles.rates)
        for kind, windows in singles.windows.items():
            job.out.write(pet_arrays.WINDOWS.of(kind), windows)
