"""The `randoms` stage of PET: it estimates the random coincidences from the delayed ones."""

from sinoflow.pipeline.pet.corrections.randoms import fit_singles
from sinoflow.pipeline.pet.geometry.lines import Binning, build_lines
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.stage import Job, stage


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
