"""Small scanners and shortcuts that the PET tests share."""

import numpy as np

from sinoflow.pipeline.formats.events import Events
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.pet.simulate.events import Simulator
from sinoflow.pipeline.spec.pet import Simulation
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec

RING = {
    "blocks": [12, 2],
    "crystals": [8, 4],
    "crystal_mm": [4, 4, 20],
    "radius_mm": 62,
    "block_pitch_z_mm": 20,
}
INSERT = {
    "blocks": [6, 2],
    "crystals": [7, 5],
    "crystal_mm": [2, 2, 5],
    "radius_mm": 28,
    "block_pitch_z_mm": 12,
    "first_angle_deg": 195,
    "angle_step_deg": 30,
}


def spec(ring=(), insert=(), **more):
    """Return the spec of the ring and its insert, with changes. insert=None leaves that out."""
    arrays = [RING | dict(ring), *([] if insert is None else [INSERT | dict(insert)])]
    return ScannerSpec(arrays=arrays, **more)


def scanner(ring=(), insert=(), **more):
    """Return the scanner that `spec` describes."""
    return build_scanner(spec(ring, insert, **more))


def events(a, b, time_ms=None, delayed=None):
    """Return events between the crystals a and b. By default they are prompts, 1 ms apart."""
    a, b = np.asarray(a, np.int32), np.asarray(b, np.int32)
    time_ms = np.arange(len(a)) if time_ms is None else time_ms
    delayed = np.zeros(len(a)) if delayed is None else delayed
    return Events(a, b, np.asarray(time_ms, float), np.asarray(delayed, bool))


def crystals_of(lines):
    """Return the numbers of each line's crystals, as two (pair, ring pair) arrays."""
    return [
        d.numbers[lines.rings[:, end], lines.pairs[:, [end]]]
        for end, d in enumerate((lines.a, lines.b))
    ]


def voxel_centres(grid):
    """Return the voxels' x, y and z in mm, each as (z, y, x)."""
    return np.meshgrid(*(grid.axis_mm(axis) for axis in (2, 1, 0)), indexing="ij")[::-1]


def write_table(path, positions_mm, **columns):
    """Write a CSV table of crystals, and return its path."""
    values = np.column_stack([positions_mm, *columns.values()])
    np.savetxt(path, values, "%.4f", ",", header=",".join(["x", "y", "z", *columns]), comments="")
    return str(path)


def box_of_panels():
    """Return the crystal centres in mm of four flat panels, each of 20 crystals in 8 rings."""
    across = (np.arange(20) - 9.5) * 4
    ring = np.concatenate([(55 + 1j * across) * 1j**side for side in range(4)])
    return np.array([(p.real, p.imag, z) for z in (np.arange(8) - 3.5) * 4 for p in ring])


def simulated(shapes, arrays, **settings):
    """Return the (event, 2) prompts of simulated photons, their times, and the delayeds."""
    simulator = Simulator(ScannerSpec(arrays=arrays), settings := Simulation(**settings))
    found = Events.joined([chunk for chunk, _ in simulator.scan(shapes, settings.duration_s)])
    crystals, is_prompt = np.stack([found.crystal_a, found.crystal_b], axis=1), ~found.delayed
    tof_ps = None if found.tof_ps is None else found.tof_ps[is_prompt]
    return crystals[is_prompt], tof_ps, crystals[found.delayed]
