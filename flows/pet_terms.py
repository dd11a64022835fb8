"""The steps that read what another program has made of a PET scan: its sinograms and its terms."""

from sinoflow.pipeline.pet.foreign.carried import carried_by
from sinoflow.pipeline.pet.foreign.choice import check_sinogram, has_normalisation
from sinoflow.pipeline.pet.geometry.lines import Binning
from sinoflow.pipeline.spec.pet import PetScan
from sinoflow.tasks.pet import castor, interfile, petsird
from sinoflow.tasks.stage import Step

Steps = dict[str, Step | None]


def foreign_steps(scan: PetScan, binning: Binning, aligned: Step | None) -> Steps:
    """Return the steps that take the place of our own, by the stage's name.

    The stages are ingest, normalise, attenuation, randoms and scatter. None stands for a correction
    that another of the steps includes, so that ours must be left out.
    """
    if scan.data.sinogram:
        return _of_sinogram(scan, binning)
    data, carried, shared = scan.data, carried_by(scan), (scan.scanner, binning, aligned)
    steps: Steps = {}
    if carried.format == "PETSIRD" and carried.used:
        files, timing = data.multiplicative or data.events, (data.time_window_s, data.half_life_s)
        steps["normalise"] = petsird.normalise.step(files, *timing, *shared)
    elif carried.format == "CASToR":
        factors = data.events, carried.factors, *shared
        rates = data.events, data.time_window_s, data.duration_s, *shared
        makers = {
            "counts": (castor.ingest, (data.events, *shared)),
            "normalisation": (castor.normalise, factors),
            "attenuation": (castor.attenuation, factors),
            "randoms": (castor.randoms, rates),
            "scatter": (castor.scatter, rates),
        }
        for stage, arguments in (makers[term] for term in carried.used):
            steps[stage.stage.name] = stage.step(*arguments)
    return steps


def _of_sinogram(scan: PetScan, binning: Binning) -> Steps:
    check_sinogram(scan)
    data = scan.data
    shared = data.sinogram, scan.scanner, binning
    counts = interfile.ingest.step(*shared, bool(data.multiplicative) or has_normalisation(scan))
    steps: Steps = {"ingest": counts}
    if data.multiplicative:
        form = data.multiplicative_form
        steps["normalise"] = interfile.normalise.step(data.multiplicative, form, *shared, counts)
        steps["attenuation"] = None
        if not scan.given.scatter:
            steps["scatter"] = None  # ours needs the efficiency without the attenuation
    if data.additive:
        terms = data.additive, data.additive_form, data.multiplicative
        steps["scatter"] = interfile.scatter.step(*terms, *shared, steps.get("normalise"))
        steps["randoms"] = None
    return steps
