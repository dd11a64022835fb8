"""What a spectrum costs, and how right it is: python -m tests.benchmarks.spectrum [PART ...]

The parts are cost, xcist and edges. `xcist` needs ../shared.
"""

import dataclasses
import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from sinoflow import flows
from sinoflow.pipeline import Grid, line_integrals, reconstruct_ct, voxelise
from sinoflow.pipeline.ct.layout import radii_mm
from sinoflow.pipeline.ct.projector.model import CtModel
from sinoflow.pipeline.ct.simulate.phantoms import PHANTOMS
from sinoflow.pipeline.ct.spectral.basis import Basis, Materials
from sinoflow.pipeline.ct.spectral.parts import Parts
from sinoflow.pipeline.ct.spectral.response import Response
from sinoflow.pipeline.ct.spectral.term import PolychromaticTerm
from sinoflow.pipeline.ct.spectral.tube import Tube
from sinoflow.pipeline.ct.workloads import WORKLOADS
from sinoflow.pipeline.formats.nifti import read_nifti
from sinoflow.pipeline.jit.buffers import recycling
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.solve.driver import solve
from sinoflow.pipeline.solve.linear_term import LinearTerm
from sinoflow.pipeline.solve.model import Space
from sinoflow.pipeline.solve.pointwise import pointwise
from sinoflow.pipeline.solve.problem import Problem
from sinoflow.pipeline.solve.statistics import LeastSquares
from sinoflow.pipeline.spec.ct import CtRecon
from sinoflow.pipeline.spec.spectrum import Spectrum
from tests.benchmarks import defaults, quality
from tests.rods import XCIST, judged
from tests.scans import rms

SUBSETS, ITERATIONS, REPEATS = 12, 7, 2


def cost():
    """A pass of `auto`, and one of exact gradients with no prior, over the same for one energy.

    Each is for water and bone, and then for iron too. The helix is a third of the workload's.
    """
    for name, (geometry, grid) in WORKLOADS.items():
        if geometry.is_posed:
            continue
        if geometry.is_helical:
            geometry, grid = geometry.select(slice(geometry.views // 3)), grid.part(2, 0, 80)
            grid = dataclasses.replace(grid, centre_mm=(0, 0, geometry.z_mm.mean()))
        space = Space(Cluster(), grid)
        image, side = np.full(grid.shape, 0.02, np.float32), grid.size[0] // 20
        image *= radii_mm(grid) < 8 * side * grid.voxel_mm[0]
        for start in 5 * side, 13 * side:
            image[:, start : start + side, 9 * side : 10 * side] = 0.5
        model = CtModel(geometry, space, SUBSETS, geometry.field_radius_mm)
        image, seconds = space.split(image), np.full((3, 2), np.inf)
        for number in [0, 1, 2] * REPEATS:
            term = _term(model, image, [None, {}, {"metal": "iron"}][number])
            seconds[number] = np.minimum(seconds[number], _seconds(term, image))
        ratios = " | ".join(f"{ratio:.2f}" for ratio in (seconds[1:] / seconds[0]).T.ravel())
        print(f"| `{name}` | {ratios} |", flush=True)


def _term(model, image, keys):
    term = LinearTerm(model, None, 1 / SUBSETS)
    if keys is not None:
        spectrum = Spectrum(kvp=120, bowtie_mm=(30, 2, 30), **keys)
        spectra = Tube.of(spectrum, model.geometry).stated_spectra()
        basis = Basis(Materials.of(spectrum), 75)
        response = Response.of(spectra.energies_kev, spectra.of_channels(model.geometry), basis)
        more = {"parts": Parts.of(basis, model.space, image), "response": response}
        term = PolychromaticTerm(model, None, 1 / SUBSETS, parts_model=model, **more)
    data = [term.trace(image, n).projection for n in range(SUBSETS)]
    weights = [pointwise(lambda values: values * 0 + 1e3, own) for own in data]
    return dataclasses.replace(term, statistics=LeastSquares(data, weights))


def _seconds(term, image):
    problem = Problem(term, "ct", pilot=image)
    result = solve(problem, CtRecon(iterations=ITERATIONS))
    with recycling():
        began = time.perf_counter()
        for subset in range(SUBSETS):
            term.gradient(image, subset)
        return result.seconds / result.passes, time.perf_counter() - began


def xcist():
    """Given only the voltage, the water scan and the metal's name; and given none of them."""
    with tempfile.TemporaryDirectory() as store:
        for name in "bone", "helix", "titanium", "iron":
            beam = ["spectrum.kvp=120", f"spectrum.water_scan={XCIST / 'water'}"]
            for settings in [], beam + [f"spectrum.metal={name}"] * (name in ("titanium", "iron")):
                done = flows.run(XCIST / name, store=store, settings=settings)
                grid = Grid(**done.artifacts["export"].attrs["grid"])
                rods = json.loads((XCIST / name / "truth.json").read_text())["rods"]
                found = judged(read_nifti(done.image)[0], grid, rods)
                print(name, bool(settings), f"{done.record['passes']:.0f} passes", found)


def edges():
    """The error in the body, by FBP and `auto`, and by `auto` with a spectrum of one energy."""
    helix, tall = WORKLOADS["helical"]
    helix = helix.binned(4, 4).select(slice(None, None, 4))
    helix = dataclasses.replace(helix, z_mm=helix.z_mm - helix.z_mm.mean())
    tall = Grid(np.floor_divide(tall.size, 4), np.multiply(tall.voxel_mm, 4))
    cases = {name: (defaults.SCANS["cone"], defaults.GRID, PHANTOMS[name]) for name in PHANTOMS}
    cases["flat faces in thick slices"] = helix, tall, quality.shapes_for(tall)
    with tempfile.TemporaryDirectory() as folder:
        (table := Path(folder) / "line.txt").write_text("70 1\n")
        for name, (geometry, grid, shapes) in cases.items():
            mean = 1e5 * np.exp(-line_integrals(geometry, shapes, 6, True))
            counts, truth = (
                np.random.default_rng(0).poisson(mean),
                voxelise(shapes, grid, "mu_per_mm"),
            )
            line = {"table": str(table), "materials": ["water"]}
            errors = [
                rms((reconstruct_ct(geometry, grid, counts, 1e5, **keys).image - truth)[truth > 0])
                for keys in ({"method": "fbp"}, {}, {"spectrum": line})
            ]
            print(f"| {name} | " + " | ".join(f"{e / defaults.HU:.0f}" for e in errors) + " |")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("cost", "xcist", "edges"):
        globals()[part]()
