"""This study compares penalised alternating minimisation with FDK (Keesing 2009, §3.5)."""

from pathlib import Path

import numpy as np

from sinoflow.flows.studies.lab import Lab, Outcome, at, shape
from sinoflow.flows.studies.scanners import clinical
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.quality.measures import fwhm_mm, noise, sphere

WATER_PER_MM, BEAD_PER_MM = 0.02, 5.0
WINDOWS = ("ramp", 1), ("shepp-logan", 1), ("hann", 1), ("hann", 0.7), ("hann", 0.5), ("hann", 0.3)


def study(lab: Lab) -> None:
    """Measure resolution against noise, and the gain from ordered subsets.

    As in §3.4, the object is a 0.28 mm bead in water, on 16 rows of 0.75 mm at a pitch of 1.
    """
    width_mm, views = lab.pick((20, 72), (50, 232), (100, 1160))
    bead_mm, side = (0.25, 0.25 - width_mm // 5, 0), 2 * width_mm + 8
    scan = lab.simulate(
        "ct",
        shapes=[
            shape("cylinder", (width_mm, width_mm, 900), mu_per_mm=WATER_PER_MM),
            shape("ellipsoid", (0.28,) * 3, bead_mm, mu_per_mm=BEAD_PER_MM),
        ],
        simulation={
            "views": 2 * views,
            "rows": 16,
            "channels": side * 2 // 3,
            "flat": 5e6 / views,
            "rays": 6,
        },
        geometry=clinical(0.772, 0.75, views, feed_mm_per_turn=12, first_z_mm=-12),
        image={"size": [side, side, 13], "voxel_mm": [0.5, 0.5, 0.75]},
    )

    def measure(done: Outcome) -> tuple[float, ...]:
        x_mm, _, z_mm = fwhm_mm(done.image - WATER_PER_MM, done.grid, bead_mm, 1)
        region = sphere(done.grid, (0, width_mm / 8, 0), width_mm / 3)
        return noise(done.image, region) * 1000 / WATER_PER_MM, x_mm, z_mm

    subsets, most = views // 8, lab.pick(2, 12, 12)
    penalised: dict[str, object] = {
        "method": "am",
        "prior": "lange",
        "delta": 2e-4,
        "subsets": subsets,
        "iterations": most,
    }
    done = {
        "FDK": [lab.reconstruct(scan, method="fbp", filter=w, cutoff=c) for w, c in WINDOWS],
        "penalised AM": [lab.reconstruct(scan, None, **penalised, strength=s) for s in (0.3, 1, 3)],
    }
    points = {name: np.transpose([measure(one) for one in series]) for name, series in done.items()}
    panels = []
    for axis, direction in (1, "transverse"), (2, "axial"):
        curves = {name: (values[0], values[axis]) for name, values in points.items()}
        panels.append(("noise (HU)", f"{direction} FWHM (mm)", curves))
        level = float(
            np.mean(
                [max(c[0].min() for c in curves.values()), min(c[0].max() for c in curves.values())]
            )
        )
        widths = [at(level, curve) for curve in curves.values()]
        lab.claim(
            f"The {direction} FWHM at equal noise: FDK, penalised AM",
            "AM's is lower",
            "{:.2f}, {:.2f} mm",
            *widths,
        )
    lab.plot("Resolution against noise", "FDK by its window, and AM by its strength.", panels)
    images = {"FDK, Hann": done["FDK"][2].image, "penalised AM": done["penalised AM"][1].image}
    lab.pictures("The bead's slice", "In 1/mm.", images, done["FDK"][0].grid, (0.015, 0.03))
    _subsets(lab, scan, subsets)


def _subsets(lab: Lab, scan: Path, subsets: int) -> None:
    """Repeat figure 3.7, with eight views a turn in each subset as there."""
    costs: dict[str, Array] = {}
    for name, count, start in (
        ("no subsets", 1, "zero"),
        ("subsets", subsets, "zero"),
        ("subsets, from FDK", subsets, "fbp"),
    ):
        iterations = lab.pick(3, 30, 30) if count == 1 else lab.pick(3, 8, 8)
        costs[name] = lab.reconstruct(
            scan, method="am", subsets=count, start=start, iterations=iterations
        ).costs
    lab.plot(
        "Subsets",
        f"{subsets} subsets, and no penalty.",
        [("iteration", "cost", {k: (range(len(v)), v) for k, v in costs.items()})],
        log=True,
    )
    ratio = costs["subsets"][2] / costs["no subsets"][-1]
    lab.claim(
        "The cost in the third iteration with subsets, over that after "
        f"{len(costs['no subsets']) - 1} without",
        "far below 1",
        "{:.2f}",
        ratio,
    )
    stops = [
        len(
            lab.reconstruct(
                scan, method="am", strength=3, delta=2e-4, subsets=subsets, start=start
            ).costs
        )
        for start in ("zero", "fbp")
    ]
    lab.claim(
        "Iterations until the stopping rule is met: from zero, from FDK",
        "9 to 15; a few less",
        "{:.0f}, {:.0f}",
        *stops,
    )
