"""Joins a scanner's spectra with an object's materials, for one scan."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sinoflow.pipeline.ct.sinogram import Sinogram
from sinoflow.pipeline.ct.spectral.basis import Basis, Materials
from sinoflow.pipeline.ct.spectral.rays import ModelledRays
from sinoflow.pipeline.ct.spectral.response import Response
from sinoflow.pipeline.ct.spectral.tube import Spectra
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.solve.pointwise import pointwise
from sinoflow.pipeline.solve.problem import Problem


@dataclass(frozen=True, eq=False)
class Polychromatic:
    """The model of one scan.

    It works on the attenuation at the mean energy of a typical ray, where all materials weigh about
    as they do in the data. So the solver and the prior behave alike for any `energy_kev`.
    """

    basis: Basis
    response: Response
    depths: Array  # rising line integrals
    noise_factors: Array  # as `ModelledRays` has them

    @classmethod
    def of(cls, spectra: Spectra, materials: Materials, sinogram: Sinogram) -> "Polychromatic":
        """Return the model of a scan that was made with these spectra."""
        shares, blank = spectra.of_channels(sinogram.geometry), sinogram.blank
        central = shares[abs(sinogram.geometry.across_mm(np.arange(len(shares)))).argmin()]
        mu_per_mm = materials.bulk[0].mu_per_mm(spectra.energies_kev)
        lengths_mm = np.append(0, np.geomspace(1e-3, 40, 60)) / (mu_per_mm @ central)
        behind = central * np.exp(-np.outer(lengths_mm, mu_per_mm))
        depths, means_kev = (
            -np.log(behind.sum(axis=1)),
            behind @ spectra.energies_kev / behind.sum(axis=1),
        )
        typical = (
            np.log(np.median(blank[blank > 0]) / sinogram.typical_photons) / sinogram.log_scale
        )
        at_kev = float(f"{np.interp(typical, depths, means_kev):.2g}")
        basis = Basis(materials, at_kev)
        noise_factors = (means_kev / at_kev) ** spectra.is_integrating
        return cls(basis, Response.of(spectra.energies_kev, shares, basis), depths, noise_factors)

    def at_wanted_energy(self, image: Blocks) -> Blocks:
        """Return the model's image as the attenuation at `energy_kev`."""
        return pointwise(_converted(*self.basis.conversion), image)

    def at_own_energy(self, image: Blocks) -> Blocks:
        """Return an image at `energy_kev` as the model's image."""
        return pointwise(_converted(*self.basis.conversion[::-1]), image)

    def settings(self, problem: Problem) -> dict[str, float]:
        """Return what the model chose for a problem, for a run's record."""
        patches = (
            {"metal_patches": len(problem.metal_patches)} if self.basis.materials.metal else {}
        )
        return {"model_kev": self.basis.at_kev, **patches}

    def rays_of(self, sinogram: Sinogram) -> Sinogram:
        """Return the sinogram as the mean of each pixel's line integrals, with its weights."""
        rays = ModelledRays(sinogram, self.depths, self.noise_factors)
        return replace(sinogram, read=rays.read, has_weights=True)


def _converted(old: Array, new: Array) -> partial[Array]:
    return partial(np.interp, xp=old, fp=new)
