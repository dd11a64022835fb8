"""The `spectrum` stage of CT: it finds the spectrum that each channel detects."""

from sinoflow.pipeline.ct.spectral.stored import write_spectra
from sinoflow.pipeline.ct.spectral.tube import Tube
from sinoflow.pipeline.ct.water_scan import WaterScan, spectra_of
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task


@task(name="spectrum", version=1)
def spectrum(job: Job, tube: Tube, water: WaterScan | None) -> None:
    """Store the spectra, as stated or as fitted to a water scan. A scanner's scans share them."""
    spectra, findings, warnings = spectra_of(tube, water, job.progress)
    write_spectra(job.out, spectra)
    job.out.attrs |= {"findings": findings, "kvp": tube.kvp}
    job.warnings += warnings
