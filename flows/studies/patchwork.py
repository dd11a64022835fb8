"""Patchwork reconstruction (Van Slambrouck and Nuyts)."""

from pathlib import Path
from typing import Any

import numpy as np

from flows.studies.lab import Lab, rms, shape
from flows.studies.scanners import clinical, phantom, with_insert
from pipeline.solve.patchwork import GENTLE_STEPS

PATCHES = 1, 4, 16, 64
PAPER = {  # tables II to V: without subsets, then with 20 (PET: 10)
    "fan": ((200, 104.3, 54.5, 29.6), (10.0, 5.1, 2.8, 1.7)),
    "cone": ((200, 103.2, 53.1, 29.0), (9.8, 5.0, 2.8, 1.8)),
    "helical": ((200, 101.3, 52.2, 27.7), (9.6, 5.0, 2.8, 1.6)),
    "PET": ((200, 102.5, 53.7, 29.4), (20.0, 10.3, 5.4, 3.0)),
}


def study(lab: Lab) -> None:
    plain, scans = lab.pick(24, 200, 200), _scans(lab)
    rows, panels = [("Scan", "Subsets", "Patches", "Iterations", "Paper", "Seconds to there")], []
    for name, scan in scans.items():
        recon: dict[str, Any] = {"method": "mltr", "start": "contour", "extend": "fine"}
        if name == "PET":
            recon = {"method": "negml", "start": "contour", "compare": False}
        curves, goal = {}, np.nan
        for subsets, paper in zip(
            (1, lab.pick(2, *[10 if name == "PET" else 20] * 2)), PAPER[name], strict=True
        ):
            needed = []
            for patches, published in zip(
                lab.pick(PATCHES[:2], PATCHES, PATCHES), paper, strict=False
            ):
                count = int(plain / subsets / patches**0.5 * (1 if patches == 1 else 1.25)) + 2
                count += GENTLE_STEPS // subsets + (subsets > 1) * 2
                done = lab.reconstruct(
                    scan, **recon, patches=patches, subsets=subsets, iterations=count
                )
                # With subsets, an iteration's cost is gathered along its way.
                iterations = np.arange(count) + (subsets - 1) / subsets / 2
                goal = done.costs[plain] if np.isnan(goal) else goal
                needed.append(
                    np.interp(-goal, -np.minimum.accumulate(done.costs), iterations, right=np.nan)
                )
                seconds = done.seconds * needed[-1] / count
                rows.append(
                    (
                        name,
                        str(subsets),
                        str(patches),
                        f"{needed[-1]:.1f}",
                        str(published),
                        f"{seconds:.1f}",
                    )
                )
                if subsets == 1:
                    curves[f"{patches} patches"] = iterations, done.costs
            text = f"{name}, {subsets} subsets: iterations with 1, 4, 16 and 64 patches"
            lab.claim(
                text, ", ".join(map(str, paper)), ", ".join(["{:.1f}"] * len(needed)), *needed
            )
        panels.append(("iteration", f"cost, {name}", curves))
    measure = f"Iterations to the likelihood of {plain} plain ones, from the body's contour."
    lab.table(
        "Convergence", measure + " The paper measures the distance to a reference image.", rows
    )
    lab.plot("Cost without subsets", "", panels, log=True)
    _region(lab, scans["fan"])


def _scans(lab: Lab) -> dict[str, Path]:
    side, views = lab.pick(32, 64, 256), lab.pick(40, 160, 580)
    pitch_mm, scans = 256 / side, {}
    helix = {"feed_mm_per_turn": 4 * pitch_mm, "first_z_mm": -4 * pitch_mm}
    for name, rows, slices, turns, more in (
        ("fan", 1, 1, 1, {"beam": "fan", "row_mm": pitch_mm}),
        ("cone", 4, 4, 1, {"detector": "flat"}),
        ("helical", 4, 4, 2, helix),
    ):
        scans[name] = lab.simulate(
            "ct",
            shapes=phantom("chest"),
            simulation={"views": views * turns, "rows": rows, "channels": side + 2, "flat": 1e6},
            geometry=clinical(pitch_mm, pitch_mm, views) | more,
            image={"size": [side, side, slices], "voxel_mm": [pitch_mm] * 3},
        )
    width_mm, rings = lab.pick(64, 112, 112), lab.pick(1, 2, 6)
    scans["PET"] = lab.simulate(
        "pet",
        scanner={"arrays": with_insert(lab.pick("tiny", "quick", "quick"), rings)["arrays"][:1]},
        shapes=[
            shape("cylinder", (0.8 * width_mm, 0.95 * width_mm, 4 * rings), bq_per_ml=1e5),
            shape("cylinder", (8, 12, 4 * rings), (12, -9, 0), bq_per_ml=4e5),
            shape("box", (5, 30, 4 * rings), (-10, 8, 0), bq_per_ml=3e5, rotation_deg=25),
        ],
        simulation={"duration_s": lab.pick(10, 100, 30)},
        image={"size": [width_mm // 2 + 8] * 2 + [rings], "voxel_mm": [2, 2, 4]},
    )
    return scans


def _region(lab: Lab, scan: Path) -> None:
    """A fine patch inside a coarse field."""
    side = lab.pick(32, 64, 256) // 4
    image = {"size": [side, side, 1], "centre_mm": [0, -48, 0]}
    done = {
        name: lab.reconstruct(
            scan, {"image": image}, method="mltr", iterations=lab.pick(2, 30, 30), extend=extend
        )
        for name, extend in (
            ("all fine", "fine"),
            ("coarse around it", "coarse"),
            ("nothing around it", "none"),
        )
    }
    fine = done["all fine"]
    errors = [rms(other.image - fine.image) / rms(fine.image) for other in done.values()]
    lab.claim(
        "A fine region differs from the all-fine image, with a coarse field and with none",
        "no figure",
        "{:.1%}, {:.0%}",
        *errors[1:],
    )
    lab.pictures(
        "A fine region", "In 1/mm.", {k: v.image for k, v in done.items()}, fine.grid, (0.01, 0.04)
    )
