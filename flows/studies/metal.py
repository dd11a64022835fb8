"""This study compares cheap and costly models of the beam on metal (Van Slambrouck and Nuyts)."""

from pathlib import Path

import numpy as np
from scipy.ndimage import binary_erosion, uniform_filter

from sinoflow.flows.studies.lab import Lab, Outcome, rms, shape
from sinoflow.flows.studies.scanners import clinical
from sinoflow.pipeline.ct.spectral.materials import material_named
from sinoflow.pipeline.grid import Array

FIELD_MM, SQUARE_MM, MARGIN_MM = 360, 20, 6
TUBE = {"kvp": 120, "filters_mm": {"Al": 3}, "bowtie_mm": [30, 15, 4, 2, 4, 15, 30]}
RODS_MM = (-75, 10, 0), (68, -12, 0)
#: Each model's keys of [spectrum] and of [recon].
MODELS: dict[str, tuple[dict[str, object], dict[str, object]]] = {
    "FBP": ({"materials": ["water"]}, {"method": "fbp"}),
    "cheap model": ({"materials": ["water"]}, {}),
    "patchwork mix": ({"materials": ["water"], "metal": "iron"}, {}),
    "full model": ({"materials": ["water", "bone"], "metal": "iron"}, {}),
}


def study(lab: Lab) -> None:
    """Reconstruct two iron rods within bone, by four models that all know the spectrum.

    FBP and the cheap model take everything for water. The patchwork mix adds iron within the
    patches where it finds that, and the full model also adds bone everywhere.
    """
    scan = _simulated(lab)
    truth = lab.truth(scan)
    done = {
        name: lab.reconstruct(scan, {"spectrum": spectrum}, **recon)
        for name, (spectrum, recon) in MODELS.items()
    }
    water_per_mm = float(material_named("water").mu_per_mm(70))
    figures = {name: _figures(one, truth, water_per_mm) for name, one in done.items()}
    rows = [
        [
            "Model",
            "Worst square (HU)",
            "Water, rms (HU)",
            "Bone (%)",
            "Iron (%)",
            "Passes",
            "Seconds a pass",
        ]
    ]
    for name, one in done.items():
        passes, is_solved = one.run.record["passes"], bool(len(one.costs))
        solving = passes - one.run.artifacts["start"].attrs["passes"]
        timed = f"{one.seconds / solving:.3f}" if is_solved else ""
        rows.append([name, *(f"{value:.1f}" for value in (*figures[name], passes)), timed])
    listed = "by FBP, the cheap model, the patchwork mix and the full model"
    lab.claim(
        f"The worst {SQUARE_MM} mm square of water, in HU, {listed}",
        "no figure",
        "{:.0f}, {:.0f}, {:.0f}, {:.0f}",
        *(own[0] for own in figures.values()),
    )
    lab.claim(
        f"The error of the bone that holds no metal, in per cent, {listed}",
        "no figure",
        "{:.1f}, {:.1f}, {:.1f}, {:.1f}",
        *(own[2] for own in figures.values()),
    )
    lab.table("The models", f"Water counts from {MARGIN_MM} mm beyond any rod or edge.", rows)
    images = {name: 1000 * (one.image / water_per_mm - 1) for name, one in done.items()}
    grid = done["FBP"].grid
    lab.pictures("Water", "In HU at 70 keV.", images, grid, (-50, 50))
    lab.pictures("Bone", "In HU at 70 keV.", images, grid, (-500, 2500))


def _simulated(lab: Lab) -> Path:
    channels, views = lab.pick((160, 200), (320, 480), (720, 1160))
    pitch_mm, side = FIELD_MM / channels, round(0.8 * channels)
    shapes = [shape("cylinder", (300, 210, 100), material="water")]
    for centre_mm in *RODS_MM, (5, -65, 0):
        shapes.append(
            shape("cylinder", (30, 30, 100), centre_mm, material="bone", replaces="water")
        )
    for centre_mm in RODS_MM:
        shapes.append(shape("cylinder", (14, 14, 100), centre_mm, material="iron", replaces="bone"))
    exposure = {"views": views, "rows": 1, "channels": channels, "flat": 3e6, "rays": 6}
    return lab.simulate(
        "ct",
        shapes=shapes,
        spectrum=TUBE,
        simulation=exposure | {"electronic_noise": 3},
        geometry=clinical(pitch_mm, pitch_mm, views) | {"beam": "fan", "row_mm": pitch_mm},
        image={"size": [side, side, 1], "voxel_mm": [320 / side] * 2 + [pitch_mm]},
    )


def _figures(done: Outcome, truth: Array, water_per_mm: float) -> tuple[float, ...]:
    """Return water's worst square and its rms error in HU, and the errors of bone and iron in %."""
    voxel_mm, image, truth = done.grid.voxel_mm[0], done.image[0], truth[0]

    def within(name: str, margin_mm: float) -> Array:
        is_pure = np.isclose(truth, material_named(name).mu_per_mm(70), rtol=1e-3)
        return np.asarray(binary_erosion(is_pure, iterations=max(round(margin_mm / voxel_mm), 1)))

    water, side = within("water", MARGIN_MM), round(SQUARE_MM / voxel_mm)
    errors_hu = 1000 * (image - truth) / water_per_mm
    squares_hu = uniform_filter(errors_hu, side)[uniform_filter(1.0 * water, side) > 0.999]
    solids = within("bone", MARGIN_MM), within("iron", 2)
    shares = (100 * (image[own].mean() / truth[own].mean() - 1) for own in solids)
    return float(abs(squares_hu).max()), rms(errors_hu[water]), *map(float, shares)
