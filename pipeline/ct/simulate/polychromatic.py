"""This module simulates a tube's spectrum, by summing every energy along every ray of a pixel.

It shares the spectra and the cross sections with the reconstruction, and nothing of its model.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.simulate.closed_form import fine_rays, shape_table
from sinoflow.pipeline.ct.spectral.materials import Material, material_named
from sinoflow.pipeline.ct.spectral.tube import Tube
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.cores import spread_range
from sinoflow.pipeline.spec.shapes import CtShape, Shape
from sinoflow.pipeline.spec.spectrum import Spectrum

BLOCK_VALUES = 1 << 18  # rays times energies, at a time


@dataclass(frozen=True)
class Exposed:
    """A phantom in a scanner's beam."""

    densities: dict[Material, list[Shape]]  # each shape's `mu_per_mm` is its relative density
    energies_kev: Array
    photons: Array  # (channel, energy) in air; the brightest channel's sum is 1
    signals: Array  # of a photon of each energy; in that channel's air their mean is 1

    @classmethod
    def of(cls, shapes: Sequence[CtShape], spectrum: Spectrum, geometry: Geometry) -> "Exposed":
        """Return the phantom in the beam that a [spectrum] states."""
        tube, water = Tube.of(spectrum, geometry), material_named("water")
        densities: dict[Material, list[Shape]] = defaultdict(list)
        for number, shape in enumerate(shapes):
            amounts = [(water, shape.mu_per_mm / float(water.mu_per_mm(spectrum.energy_kev)))]
            for key, amount in ("material", shape.density), ("replaces", -1.0):
                if name := getattr(shape, key):
                    amounts.append((material_named(name, f"shapes.{number}.{key}"), amount))
            for material, amount in amounts:
                if amount:
                    densities[material].append(
                        shape.model_copy(update={"mu_per_mm": float(amount)})
                    )
        energies_kev, photons = tube.photons()
        across_mm = geometry.across_mm(np.arange(geometry.channels))
        photons = photons * tube.through_bowtie(energies_kev, across_mm)
        brightest = photons[photons.sum(axis=1).argmax()]
        signals = energies_kev**tube.is_integrating
        signals = signals * brightest.sum() / (brightest @ signals)
        return cls(dict(densities), energies_kev, photons / brightest.sum(), signals)

    def shapes_at(self, energy_kev: float) -> list[Shape]:
        """Return shapes whose sum is the phantom's attenuation at one energy."""
        return [
            shape.model_copy(
                update={"mu_per_mm": float(shape.mu_per_mm * own.mu_per_mm(energy_kev))}
            )
            for own, shapes in self.densities.items()
            for shape in shapes
        ]

    @property
    def flat(self) -> Array:
        """Each channel's mean signal in air."""
        return np.asarray(self.photons @ self.signals)

    def moments(self, geometry: Geometry, rays: int) -> Array:
        """Return the signal's mean and its variance, as (2, view, row, channel)."""
        tables = [shape_table(shapes) for shapes in self.densities.values()]
        mu_per_mm = np.array(
            [own.mu_per_mm(self.energies_kev) for own in self.densities], np.float32
        )
        weights = (self.photons[:, :, None] * self.signals[:, None] ** [1, 2]).astype(np.float32)
        out = np.empty((2, *geometry.shape), np.float32)
        step = max(BLOCK_VALUES // (geometry.rows * rays**2 * len(self.energies_kev)), 1)

        def expose(first: int, last: int) -> None:
            for view in range(first, last):
                fine = [fine_rays(geometry, view, rays, table) for table in tables]
                paths_mm = np.stack(fine, axis=-1, dtype=np.float32)  # (channel, row, material)
                self._check_paths(paths_mm)
                paths_mm = paths_mm.reshape(geometry.channels, -1, len(tables))
                for start in range(0, geometry.channels, step):
                    some = slice(start, start + step)
                    sums = np.exp(-(paths_mm[some].clip(0) @ mu_per_mm)) @ weights[some]
                    means = sums.reshape(-1, rays, geometry.rows, rays, 2).mean(axis=(1, 3))
                    out[:, view, :, some] = means.T

        spread_range(expose, geometry.views)
        return out

    def _check_paths(self, paths_mm: Array) -> None:
        for material, least_mm in zip(self.densities, paths_mm.min(axis=(0, 1)), strict=True):
            if least_mm < -1e-3 * max(float(paths_mm.max()), 1e-9):
                raise InputError(
                    f"shapes: more {material.name} is taken away than there is. A shape that "
                    "`replaces` a material, or carves it, must lie within that material."
                )
