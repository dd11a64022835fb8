"""Direct and maximum-likelihood normalisation (Keesing 2009, §6.2.3 and §6.6.4)."""

import json

import numpy as np
from scipy.ndimage import gaussian_filter

from sinoflow.data_specs import pet_arrays
from sinoflow.flows.studies.lab import Lab, rms, shape
from sinoflow.flows.studies.scanners import insert_radius_mm, with_insert
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.quality.measures import sphere

BQ_PER_ML = 5e4


def study(lab: Lab) -> None:
    """Compare the two methods of normalisation, and the two optimisers.

    The crystals' efficiencies have a spread of 10%. One scan of a cylinder is reconstructed with
    ever longer normalisation scans.
    """
    size, rings = lab.pick("tiny", "tiny", "quick"), lab.pick(1, 3, 3)
    scanner = with_insert(size, rings)
    width_mm = 1.8 * insert_radius_mm(size)
    side = int(width_mm / 2) + 2
    curves: dict[str, list[float]] = {"direct": [], "components": [], "efficiencies": []}
    counts: list[float] = []
    images: dict[str, Array] = {}
    for duration_s in lab.pick((20, 80), (5, 40, 320), (5, 40, 320)):
        scan = lab.simulate(
            "pet",
            scanner=scanner,
            shapes=[
                shape("cylinder", (0.8 * width_mm, 0.8 * width_mm, 4 * rings), bq_per_ml=BQ_PER_ML)
            ],
            normalisation={
                "shapes": [shape("cylinder", (width_mm, width_mm, 4 * rings), bq_per_ml=BQ_PER_ML)],
                "duration_s": duration_s,
            },
            simulation={"duration_s": lab.pick(40, 200, 200), "efficiency_spread": 0.1},
            image={"size": [side, side, rings], "voxel_mm": [2, 2, 4]},
        )
        for method in "direct", "components":
            table = {"normalisation": {"method": method, "scatter": False}}
            done = lab.reconstruct(
                scan, table, method="osem", subsets=4, iterations=lab.pick(2, 5, 5), compare=False
            )
            image = gaussian_filter(done.image, (0, 1, 1)) / BQ_PER_ML
            curves[method].append(rms(image[sphere(done.grid, (0, 0, 0), 0.8 * width_mm - 16)] - 1))
            images.setdefault(method, image)
        found = done.run.artifacts["normalise"]
        counts.append(found.attrs["counts_per_crystal"])
        true = np.array(json.loads((scan.parent / "truth.json").read_text())["efficiencies"])
        curves["efficiencies"].append(
            float(np.std(found.read(pet_arrays.EFFICIENCY) / true) * true.mean())
        )
    for n, level in (0, "fewest"), (-1, "most"):
        text = (
            f"The image's rms error with the {level} counts "
            f"({counts[n]:.0f} a crystal): direct, components"
        )
        lab.claim(
            text,
            "components have less variance",
            "{:.1%}, {:.1%}",
            curves["direct"][n],
            curves["components"][n],
        )
    lab.claim(
        "The efficiencies' rms error with the most counts",
        "no figure",
        "{:.1%}",
        curves["efficiencies"][-1],
    )
    panel = (
        "log10 of the counts for each crystal",
        "rms error",
        {k: (np.log10(counts), v) for k, v in curves.items()},
    )
    lab.plot(
        "Error by count level",
        "The images' error includes the scan's own noise.",
        [panel],
        log=True,
    )
    lab.pictures(
        "With the fewest counts", "Relative to the true activity.", images, done.grid, (0.5, 1.5)
    )

    costs = {}
    for optimiser in "lbfgs", "steepest":
        run = lab.stages(
            scan, "normalise", normalisation={"optimiser": optimiser, "scatter": False}
        )
        costs[optimiser] = np.minimum.accumulate(run.artifacts["normalise"].attrs["costs"])
    best = min(values[-1] for values in costs.values())
    needed = [
        np.interp(-1, best - values, np.arange(len(values)) + 1, right=np.inf)
        for values in costs.values()
    ]
    lab.claim(
        "Evaluations to within 1 of the best log-likelihood: L-BFGS, steepest ascent",
        "L-BFGS is much faster",
        "{:.0f}, {:.0f}",
        *needed,
    )
    gaps = {name: (np.arange(len(v)) + 1, v - best + 0.01) for name, v in costs.items()}
    lab.plot("The optimisers", "", [("evaluation", "log-likelihood still to gain", gaps)], log=True)
