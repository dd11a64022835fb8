"""This study measures how updates by patches speed up convergence (Van Slambrouck and Nuyts)."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from sinoflow.flows.studies.lab import Curves, Lab, Outcome, rms, shape
from sinoflow.flows.studies.scanners import clinical, phantom, with_insert
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.solve.algorithms.patchwork import GENTLE_STEPS

Solve = Callable[..., Outcome]
Needs = list[tuple[float, float]]  # iterations and seconds, for each count of patches
PATCHES = 1, 4, 16, 64
PAPER = {  # tables II to V: without subsets, then with 20 (PET: 10)
    "fan": ((200, 104.3, 54.5, 29.6), (10.0, 5.1, 2.8, 1.7)),
    "cone": ((200, 103.2, 53.1, 29.0), (9.8, 5.0, 2.8, 1.8)),
    "helical": ((200, 101.3, 52.2, 27.7), (9.6, 5.0, 2.8, 1.6)),
    "PET": ((200, 102.5, 53.7, 29.4), (20.0, 10.3, 5.4, 3.0)),
}


def study(lab: Lab) -> None:
    """Count the iterations that 1 to 64 patches need on four scans, beside the paper's counts."""
    plain, scans = lab.pick(24, 200, 200), _scans(lab)
    rows = [["Scan", "Subsets", "Patches", "Iterations", "Paper", "Seconds to there"]]
    slowest_first = [(name, scan, plain) for name, scan in reversed(scans.items())]
    done = dict(zip(scans, reversed(lab.side_by_side(_converge, slowest_first)), strict=True))
    for name, (found, _) in done.items():
        for (subsets, ours), paper in zip(found.items(), PAPER[name], strict=True):
            for patches, (needed, seconds), published in zip(PATCHES, ours, paper, strict=False):
                figures = subsets, patches, f"{needed:.1f}", published, f"{seconds:.1f}"
                rows.append([name, *map(str, figures)])
            lab.claim(
                f"{name}, {subsets} subsets: iterations with 1, 4, 16 and 64 patches",
                ", ".join(map(str, paper)),
                ", ".join(["{:.1f}"] * len(ours)),
                *(needed for needed, _ in ours),
            )
    measure = (
        f"Iterations to do as well as {plain} plain ones, from the body's contour: without "
        "subsets by the likelihood, and with them by the distance from a reference image (eq. 21)."
    )
    lab.table("Convergence", measure, rows)
    panels = [("iteration", f"cost, {name}", curves) for name, (_, curves) in done.items()]
    lab.plot("Cost without subsets", "", panels, log=True)
    _region(lab, scans["fan"])


def _converge(lab: Lab, name: str, scan: Path, plain: int) -> tuple[dict[int, Needs], Curves]:
    """Return what a scan needs with each number of subsets, and its costs without subsets."""
    recon: dict[str, object] = {"method": "mltr", "start": "contour", "extend": "fine"}
    if name == "PET":
        recon = {"method": "negml", "start": "contour", "compare": False, "extend": "none"}
    solve, subsets = partial(lab.reconstruct, scan, None, **recon), 10 if name == "PET" else 20
    subsets = lab.pick(2, subsets, subsets)
    counts = lab.pick(PATCHES[:2], PATCHES, PATCHES)
    needs, curves = _by_likelihood(solve, plain, counts)
    return {1: needs, subsets: _by_distance(solve, plain, counts, subsets)}, curves


def _by_likelihood(solve: Solve, plain: int, counts: Sequence[int]) -> tuple[Needs, Curves]:
    """Return what each count of patches needs to reach the cost of `plain` plain iterations.

    The curves of the costs come second. A cost is recorded before its iteration, so finding the
    goal takes one more iteration, which goes on from the checkpoint.
    """
    needs: Needs = [(plain, solve(patches=1, subsets=1, iterations=plain).seconds)]
    costs = solve(patches=1, subsets=1, iterations=plain + 1).costs
    curves = {"1 patch": (range(plain + 1), costs)}
    for patches in counts[1:]:
        most = int(1.25 * plain / patches**0.5) + GENTLE_STEPS + 2
        done = solve(patches=patches, subsets=1, iterations=most)
        needed = _index_at_goal(done.costs, costs[plain])
        needs.append((needed, done.seconds * needed / most))
        curves[f"{patches} patches"] = range(most), done.costs
    return needs, curves


def _by_distance(solve: Solve, plain: int, counts: Sequence[int], subsets: int) -> Needs:
    """Return what each count of patches needs to come as near a reference as the plain run does.

    The reference is worth ten times the plain iterations. Each run resumes from the one before.
    """
    reference = solve(subsets=4, iterations=10 * plain // 4).image
    goal, needs = rms(solve(patches=1, subsets=1, iterations=plain).image - reference), []
    for patches in counts:
        distances, seconds = [np.inf], 0.0
        while distances[-1] > goal and len(distances) <= 2 * plain // subsets:
            done = solve(patches=patches, subsets=subsets, iterations=len(distances))
            distances.append(rms(done.image - reference))
            seconds += done.seconds
        needed = _index_at_goal(np.square(distances), goal**2)
        needs.append((needed, seconds * needed / (len(distances) - 1)))
    return needs


def _index_at_goal(values: Array, goal: float) -> float:
    """Return the fractional index at which a falling curve reaches the goal, or NaN if never."""
    falling = np.minimum.accumulate(np.minimum(values, 1e30))
    return float(np.interp(-goal, -falling, range(len(values)), right=np.nan))


def _scans(lab: Lab) -> dict[str, Path]:
    """Simulate the fan, cone, helical and PET scans, and return the path of each spec.

    The field holds the grid's corners, since the paper updates the whole square. A round field
    shortens the plain update's rays, and so takes a tenth off the patches' gain.
    """
    side, views = lab.pick(32, 64, 256), lab.pick(40, 160, 580)
    pitch_mm, channels, scans = 256 / side, 3 * side // 2, {}
    helix = {"feed_mm_per_turn": 4 * pitch_mm, "first_z_mm": -4 * pitch_mm}
    for name, rows, slices, turns, more in (
        ("fan", 1, 1, 1, {"beam": "fan", "row_mm": pitch_mm}),
        ("cone", 4, 4, 1, {"detector": "flat"}),
        ("helical", 4, 4, 2, helix),
    ):
        scans[name] = lab.simulate(
            "ct",
            shapes=phantom("chest"),
            simulation={"views": views * turns, "rows": rows, "channels": channels, "flat": 1e6},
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
        simulation={"duration_s": lab.pick(10, 15, 30)},
        image={"size": [width_mm // 2 + 8] * 2 + [rings], "voxel_mm": [2, 2, 4]},
    )
    return scans


def _region(lab: Lab, scan: Path) -> None:
    """Compare a fine region inside a coarse field, and one alone, with an all-fine image."""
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
