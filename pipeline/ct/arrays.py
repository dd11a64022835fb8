"""CT on arrays in memory, for notebooks: no files, no store and no Prefect."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.cluster import Blocks, Cluster
from pipeline.ct import advice
from pipeline.ct.calibrate import Raw, calibrate
from pipeline.ct.geometry import Geometry
from pipeline.ct.layout import Layout, Shadow, check_overlap, plan_layout
from pipeline.ct.projector import SlabProjector
from pipeline.ct.reconstruct import Sinogram, filtered_image, problem_of, settled, space_for
from pipeline.errors import InputError
from pipeline.grid import Array, Grid, from_columns, resample, to_columns
from pipeline.solve.driver import Result, solve
from pipeline.solve.methods import method_of
from pipeline.solve.model import Space
from pipeline.solve.problem import Problem
from pipeline.spec.ct import Calibration, CtRecon
from pipeline.spec.load import checked


class Projector:
    """The matched CT pair, between (z, y, x) images and (view, row, channel) line integrals."""

    def __init__(self, geometry: Geometry, grid: Grid) -> None:
        self.geometry, self.grid = geometry, grid
        self._kernels = SlabProjector.whole(geometry, grid)

    def forward(self, image: Array) -> Array:
        _check("image", image, self.grid.shape)
        return np.ascontiguousarray(self._kernels.forward(to_columns(image)).transpose(0, 2, 1))

    def back(self, data: Array) -> Array:
        _check("data", data, self.geometry.shape)
        return from_columns(self._kernels.back(data.transpose(0, 2, 1)))

    def operator(self) -> Any:
        """As a scipy.sparse.linalg.LinearOperator on flattened arrays."""
        from scipy.sparse.linalg import LinearOperator

        return LinearOperator(
            (int(np.prod(self.geometry.shape)), int(np.prod(self.grid.shape))),
            lambda image: self.forward(image.reshape(self.grid.shape)).reshape(-1),
            lambda data: self.back(data.reshape(self.geometry.shape)).reshape(-1),
            dtype=np.float32,
        )


def _check(name: str, array: Array, shape: tuple[int, ...]) -> None:
    if np.shape(array) != shape:
        raise InputError(f"{name} has shape {np.shape(array)}, but the geometry needs {shape}.")


@dataclass(frozen=True)
class Reconstruction:
    image: Array  # (z, y, x), in 1/mm
    costs: list[float]  # before each iteration
    passes: float
    settings: dict[str, Any]  # what was chosen from the data
    warnings: list[str]


@dataclass(frozen=True)
class Measured:
    """A calibrated scan in memory, to be reconstructed in any number of ways."""

    sinogram: Sinogram
    shadow: Shadow
    grid: Grid
    warnings: tuple[str, ...]

    @classmethod
    def of(
        cls,
        geometry: Geometry,
        grid: Grid,
        data: Array,
        flat: Any,
    ) -> "Measured":
        """`data` are counts, or with no `flat` line integrals."""
        _check("data", data, geometry.shape)
        check_overlap(geometry, grid)
        air = None if flat is None else np.broadcast_to(np.float32(flat), geometry.shape[1:])
        corrector = calibrate(Raw.of(data, air), Calibration())
        logs, counts = corrector.corrected(0, len(data))
        arrays = {"line_integrals": logs.transpose(0, 2, 1), "counts": counts.transpose(0, 2, 1)}
        sinogram = Sinogram(
            geometry,
            lambda name, views: np.ascontiguousarray(arrays[name][views]),
            np.ascontiguousarray(corrector.blank_photons.T),
            typical_photons=corrector.findings["typical_photons"],
        )
        return cls(
            sinogram, Shadow.of(logs), grid, (*corrector.warnings, *advice.about_angles(geometry))
        )

    def posed(self, **settings: Any) -> "Posed":
        """With the keys of [recon]."""
        geometry = self.sinogram.geometry
        recon = settled(checked(CtRecon, settings, Path("recon")), geometry, False, False)
        layout = plan_layout(geometry, self.shadow, self.grid, recon.extend)
        space = space_for(Cluster(), layout, recon.slabs)
        return Posed(
            self, recon, layout, space, filtered_image(self.sinogram, layout, space, recon)
        )


@dataclass(frozen=True)
class Posed:
    """A scan with its settings, its grids and its FBP image."""

    scan: Measured
    recon: CtRecon
    layout: Layout
    space: Space
    fbp: Blocks

    def problem(self) -> Problem:
        return problem_of(self.scan.sinogram, self.layout, self.fbp, self.space, self.recon)

    def cropped(self, image: Blocks) -> Array:
        return resample(self.space.join(image), self.layout.grid, self.layout.output)

    def solve(
        self, watch: Callable[[Result], None] | None = None, potential: Any = None
    ) -> Reconstruction:
        warnings = [
            *self.scan.warnings,
            *advice.about_layout(self.scan.sinogram.geometry, self.layout),
        ]
        result = Result(self.fbp, settings={"method": self.recon.method})
        if method_of(self.recon, "ct").solver:
            problem = replace(self.problem(), potential=potential)
            result = solve(problem, self.recon, watch=watch)
            warnings += result.warnings + advice.about_fit(problem, self.recon, result)[1]
        image = self.cropped(result.image)
        return Reconstruction(image, result.costs, result.passes + 0.5, result.settings, warnings)


def reconstruct_ct(
    geometry: Geometry,
    grid: Grid,
    data: Array,
    flat: float | Array | None = None,
    *,
    potential: Callable[[float], Any] | None = None,
    **recon: Any,
) -> Reconstruction:
    """From (view, row, channel) counts and their flat field, or from line integrals alone.

    Keywords are those of [recon]. `potential` makes a prior of your own from the edge threshold.
    """
    return Measured.of(geometry, grid, data, flat).posed(**recon).solve(potential=potential)
