"""The steps that read what another program has made of a PET scan: its sinograms and its terms."""

from sinoflow.pipeline.pet.geometry.lines import Binning
from sinoflow.pipeline.spec.pet import PetScan
from sinoflow.tasks.stage import Step


def foreign_steps(scan: PetScan, binning: Binning, aligned: Step | None) -> dict[str, Step | None]:
    """Return the steps that take the place of our own, by the stage's name.

    The stages are ingest, normalise, attenuation, randoms and scatter. None stands for a correction
    that another of the steps includes, so that ours must be left out.
    """
    return {}
