"""A simulated scan as a folder that `sinoflow run` reads, with the truth beside it."""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sinoflow.pipeline.formats.events import Events, write_events
from sinoflow.pipeline.formats.nifti import write_nifti
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.corrections.maps import shapes_grid
from sinoflow.pipeline.pet.geometry.scanner import bounded_field, build_scanner
from sinoflow.pipeline.pet.series.beds import field_of_beds
from sinoflow.pipeline.pet.simulate.events import LABELS, Simulator
from sinoflow.pipeline.pet.simulate.motion import POSE_COLUMNS
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.quality.phantom import voxelise
from sinoflow.pipeline.solve.methods import method_of
from sinoflow.pipeline.spec.image import Image
from sinoflow.pipeline.spec.load import SIMULATED, write_tables
from sinoflow.pipeline.spec.pet import PetSimulation
from sinoflow.pipeline.table import Table

SIGNAL_STEP_S = 0.02
NORMALISATION_RUN = 1  # of the random numbers. The first bed has 0, and further beds follow.


def names_of(spec: PetSimulation) -> list[str]:
    """Return the names of the files that `write_simulation` will write."""
    names = ["scan.toml", *_events_names(spec), "truth.nii", "truth.json"]
    names += ["mu.nii"] * any(shape.mu_per_mm for shape in spec.shapes)
    names += ["breathing.csv"] * any(spec.simulation.swing_mm) + ["singles.csv"] * bool(
        spec.dead_time
    )
    names += ["poses.csv"] * bool(spec.simulation.poses or any(spec.simulation.swing_mm))
    if spec.normalisation:
        names += ["norm.h5", *["norm-singles.csv"] * bool(spec.dead_time)]
    return names


def _events_names(spec: PetSimulation) -> list[str]:
    beds = range(1, len(spec.simulation.beds_mm or ()) + 1)
    return [f"bed-{number}.h5" for number in beds] or ["events.h5"]


def write_simulation(spec: PetSimulation, out: Path, progress: Progress = silent) -> Path:
    """Write events.h5, scan.toml, truth.nii and truth.json, and what else the scan needs."""
    scanner = build_scanner(spec.scanner).unmerged
    simulator = Simulator(spec.scanner, spec.simulation, spec.dead_time)
    settings = simulator.settings
    beds_mm = settings.beds_mm or (0.0,)
    grid = spec.image.grid(field_of_beds(bounded_field(scanner), beds_mm))
    out.mkdir(parents=True, exist_ok=True)
    counts = np.zeros(len(scanner.types) * len(LABELS), np.int64)
    runs = [0, *range(NORMALISATION_RUN + 1, NORMALISATION_RUN + len(beds_mm))]

    def counted(bed: int) -> Iterator[Events]:
        where = bed * settings.duration_s, beds_mm[bed]
        for events, labels in simulator.scan(
            spec.shapes, settings.duration_s, runs[bed], progress, *where
        ):
            kind = scanner.type_of(events.crystal_a, events.crystal_b)
            counts[:] += np.bincount(kind * len(LABELS) + labels, minlength=len(counts))
            yield events

    for bed, name in enumerate(_events_names(spec)):
        write_events(out / name, counted(bed))
    write_nifti(out / "truth.nii", voxelise(spec.shapes, grid, "bq_per_ml"), grid, "Bq/mL")
    by_type = dict(zip(scanner.types, counts.reshape(-1, len(LABELS)).tolist(), strict=True))
    truth = {
        "counts": {kind: dict(zip(LABELS, by_type[kind], strict=True)) for kind in scanner.types},
        "efficiencies": simulator.efficiencies.round(5).tolist(),
    }
    if simulator.timing and settings.tof_offset_spread_ps:
        truth["tof_offsets_ps"] = simulator.timing.offsets_ps.round(3).tolist()
    (out / "truth.json").write_text(json.dumps(truth))

    decay = {"half_life_s": settings.half_life_s} if settings.half_life_s else {}
    nuclide = {"nuclide": settings.nuclide} if settings.nuclide else {}
    energy = settings.model_dump(mode="json", include={"energy_window_kev", "energy_resolution"})
    data: dict[str, object] = {"events": "events.h5", **energy, **decay}
    if settings.tof_fwhm_ps:
        data["tof_fwhm_ps"] = settings.tof_fwhm_ps
    if settings.beds_mm:
        data |= {"events": "bed-*.h5", "beds_mm": list(beds_mm)}
    if any(shape.mu_per_mm for shape in spec.shapes):
        around = field_of_beds(shapes_grid(spec.shapes, scanner), beds_mm)
        write_nifti(out / "mu.nii", voxelise(spec.shapes, around, "mu_per_mm"), around, "1/mm")
        data["mu_map"] = "mu.nii"
    data |= _write_motion(simulator, len(beds_mm) * settings.duration_s, out)
    data |= _write_singles(simulator, runs, out / "singles.csv")
    scan: dict[str, object] = {"format": 1, "modality": "pet", "data": data | spec.data}
    if known := spec.normalisation:
        chunks = simulator.scan(
            known.shapes, known.duration_s, NORMALISATION_RUN, progress, is_still=True
        )
        write_events(out / "norm.h5", (events for events, _ in chunks))
        scan["normalisation"] = {
            "events": "norm.h5",
            **decay,
            **nuclide,
            **_write_singles(simulator, [NORMALISATION_RUN], out / "norm-singles.csv"),
            "scatter": settings.scatter,
            "shapes": [_given(shape) for shape in known.shapes],
        }
    scan["scanner"], scan["image"] = _given(spec.scanner), _given(Image.of(grid))
    if spec.dead_time:
        scan["dead_time"] = _given(spec.dead_time)
    if nuclide:
        scan["patient"] = nuclide
    recon: dict[str, object] = {} if settings.scatter else {"scatter": False}
    if settings.acolinearity != bool(nuclide) and method_of(spec.recon, "pet").solver:
        recon["acolinearity"] = settings.acolinearity
    scan["recon"] = recon | _given(spec.recon)
    write_tables(scan, out / "scan.toml", SIMULATED)
    return out / "scan.toml"


def _write_motion(simulator: Simulator, duration_s: float, out: Path) -> dict[str, str]:
    """Write how the shapes moved, and return the key that names their poses unless they swung."""
    settings = simulator.settings
    if settings.poses:
        _write_table(out / "poses.csv", list(POSE_COLUMNS), np.array(settings.poses))
        return {"motion": "poses.csv"}
    if any(settings.swing_mm):
        time_s = np.arange(0, duration_s + SIGNAL_STEP_S, SIGNAL_STEP_S)
        swing_mm = simulator.swing(time_s) * np.linalg.norm(settings.swing_mm)
        _write_table(out / "breathing.csv", ["swing_mm"], np.stack([time_s, swing_mm], axis=1))
        # A pose holds until the next, so each is that of the middle of its step.
        shifts_mm = np.outer(simulator.swing(time_s + SIGNAL_STEP_S / 2), settings.swing_mm)
        poses = np.column_stack([time_s, shifts_mm, np.zeros_like(shifts_mm)])
        _write_table(out / "poses.csv", list(POSE_COLUMNS), poses)
    return {}


def _write_singles(simulator: Simulator, runs: list[int], path: Path) -> dict[str, str]:
    """Write the singles of some runs, if there is dead time, and return the key that names them."""
    if not (rows := [row for (run, _), row in sorted(simulator.singles.items()) if run in runs]):
        return {}
    _write_table(path, [f"block_{n}" for n in range(len(rows[0]) - 1)], np.array(rows))
    return {"singles": path.name}


def _write_table(path: Path, names: list[str], rows: Array) -> None:
    np.savetxt(path, rows, "%.9g", ",", header=",".join(["time_s", *names]), comments="")


def _given(table: Table) -> dict[str, object]:
    """Return the keys of a table that the user set, as plain values."""
    return table.model_dump(mode="json", exclude_unset=True, exclude_none=True)
