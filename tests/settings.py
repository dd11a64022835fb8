"""Random [recon] tables, drawn from all that the spec allows."""

from sinoflow.pipeline import InputError
from sinoflow.pipeline.ct.reconstruct import resolved_recon
from sinoflow.pipeline.solve.methods import METHODS, filled
from sinoflow.pipeline.solve.priors.choice import prior_names
from sinoflow.pipeline.spec.ct import CtRecon
from sinoflow.pipeline.spec.pet import PetRecon

SHARED = {
    "prior": prior_names(),
    "strength": [0, 0.2, 3],
    "neighbours": [6, 26],
    "uniform_resolution": [True, False],
    "nonnegative": [True, False],
    "start": ["fbp", "zero", "uniform", "contour"],
    "patches": [4, 16],
    "resolution_fwhm_mm": [2, [0, 0, 3]],
    "sieve": [True],
    "tolerance": [1e-4, 2e-3],
}
OWN = {
    "ct": {
        "iterations": [0, 1, 2, 5, 20],
        "subsets": [1, 2, 7, 18, 37, 60],
        "statistics": ["wls", "poisson"],
        "slabs": [2, 3],
        "filter": ["ramp", "hann"],
        "cutoff": [0.5],
        "extend": ["coarse", "fine"],
        "end_slices": [False],
        "model_error": [0, 3],
        "detector_blur_mm": [1.5],
        "metal_above": [0.03],
        "missing": ["estimate"],
        "kernel": ["general"],
    },
    "pet": {
        "iterations": [0, 1, 2, 5, 20],
        "subsets": [2, 7, 24, 48],
        "types": [["SS"], ["IS", "SS"]],
        "first": [[{"types": ["SS"], "iterations": 1}]],
    },
}


def draw_recon(random, geometry=None):
    """A method, and each other key with a chance of a third, until they suit each other.

    The table is for CT if there is a geometry, and else for PET.
    """
    modality = "ct" if geometry else "pet"
    single_row = geometry and geometry.is_helical and geometry.rows == 1
    method = random.choice([m for m in METHODS[modality] if single_row or "180" not in m])
    while True:
        choices = SHARED | OWN[modality]
        table = {k: random.choice(v) for k, v in choices.items() if random.random() < 1 / 3}
        table["method"] = method
        try:
            if geometry:
                resolved_recon(CtRecon(**table), geometry, has_scatter=False, noisy=False)
            else:
                filled(PetRecon(**table), "pet")
        except InputError:
            continue
        return table
