"""What a voxel is made of follows from its attenuation (De Man and others 2001).

The materials are put in order of attenuation. A voxel below the first, or a little above any of
them, is that material at another density. Further up, it is a mixture with the next.

Part k of an image x is T_k(x), the attenuation that is due to material k or a later one. So T_0 is
x itself, and at the energy E a voxel attenuates by Σ (r_k(E) − r_(k−1)(E)) T_k(x). Here r_k is
material k's attenuation at E over that at the image's energy, and r_(−1) is 0.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from sinoflow.pipeline.ct.spectral.materials import Material, material_named
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.spec.spectrum import Spectrum

DENSEST = 1.1  # times a material's own density: here its mixture with the next begins
ROUNDING = 0.05  # of each corner of T, to either side
LEAST_CONTRAST = 1.2  # between two materials that can be told apart by their attenuation
# Halfway to the next material, this share of a voxel is the earlier one. It is 1/2 in a plain
# mixture, as in spongy bone, and 0 in porous bone or at an edge with air. One scan cannot tell.
HALFWAY_SHARE = 0.2
# Metal begins at this many times the attenuation of bone, or at this share of its own if less.
METAL_OVER_BONE, SHARE_OF_METAL = 1.5, 0.6


@dataclass(frozen=True)
class Materials:
    """The materials of an object, and the energy at which its image is wanted."""

    bulk: tuple[Material, ...]
    metal: Material | None
    energy_kev: float

    @classmethod
    def of(cls, spectrum: Spectrum) -> "Materials":
        """Look a spec's materials up, and refuse those that no image could tell apart."""
        named = [material_named(name, "spectrum.materials") for name in spectrum.materials]
        named.sort(key=lambda material: float(material.mu_per_mm(spectrum.energy_kev)))
        metal = material_named(spectrum.metal, "spectrum.metal") if spectrum.metal else None
        materials = cls(tuple(named), metal, spectrum.energy_kev)
        materials.check_apart(spectrum.energy_kev)
        return materials

    @property
    def all(self) -> tuple[Material, ...]:
        """The materials in order of attenuation, with any metal last."""
        return (*self.bulk, self.metal) if self.metal else self.bulk

    def check_apart(self, energy_kev: float) -> None:
        """Refuse materials that do not attenuate clearly more, each than the one before."""
        for lower, upper in pairwise(self.all):
            low, high = (float(own.mu_per_mm(energy_kev)) for own in (lower, upper))
            if high < LEAST_CONTRAST * low:
                key = "metal" if upper is self.metal else "materials"
                raise InputError(
                    f"spectrum.{key}: at {energy_kev:.0f} keV {upper.name} has {high:.3g}/mm and "
                    f"{lower.name} {low:.3g}/mm. Each material must attenuate at least "
                    f"{LEAST_CONTRAST - 1:.0%} more than the one before, to be told from it. Leave "
                    "one of them out of spectrum.materials."
                )


@dataclass(frozen=True)
class Basis:
    """The parts of an image in 1/mm at the energy `at_kev`."""

    materials: Materials
    at_kev: float

    @cached_property
    def knots_per_mm(self) -> Array:
        """For each part after the first: where its mixture begins, its middle, and its end."""
        self.materials.check_apart(self.at_kev)
        levels = [float(own.mu_per_mm(self.at_kev)) for own in self.materials.all]
        ranges = [[DENSEST * low, high] for low, high in pairwise(levels)]
        if self.materials.metal:
            ranges[-1][0] = max(ranges[-1][0], min(self.metal_per_mm, SHARE_OF_METAL * levels[-1]))
        return np.array([(low, (low + high) / 2, high) for low, high in ranges]).reshape(-1, 3)

    @cached_property
    def metal_per_mm(self) -> float:
        """The attenuation that no tissue reaches."""
        return METAL_OVER_BONE * float(material_named("bone").mu_per_mm(self.at_kev))

    @cached_property
    def ramps(self) -> Array:
        """For each later part: its three knots, the slope that each adds, and each one's rounding.

        Sharp corners would make the gradient jump, and a solver would chatter about them.
        """
        low, middle, high = self.knots_per_mm.T
        halfway = middle - HALFWAY_SHARE * low
        first, second = halfway / (middle - low), (high - halfway) / (high - middle)
        slopes = np.column_stack([first, second - first, 1 - second])
        widths = np.minimum(ROUNDING * self.knots_per_mm, (middle - low)[:, None] / 2)
        return np.stack([self.knots_per_mm, slopes, widths], axis=1)

    def factors(self, energies_kev: Array) -> Array:
        """Return r_k − r_(k−1) at each energy, as (part, energy)."""
        ratios = [m.mu_per_mm(energies_kev) / m.mu_per_mm(self.at_kev) for m in self.materials.all]
        return np.asarray(np.diff(ratios, axis=0, prepend=0))

    def parts(self, values_per_mm: Array) -> Array:
        """Return T_k of a list of values, as (part, value)."""
        knots, slopes, widths = self.ramps.transpose(1, 0, 2)[..., None]
        within = np.clip(values_per_mm - knots + widths, 0, 2 * widths)
        above = within**2 / (4 * widths) + np.maximum(values_per_mm - knots - widths, 0)
        return np.vstack([values_per_mm, np.sum(above * slopes, axis=1)])

    @cached_property
    def conversion(self) -> tuple[Array, Array]:
        """Rising values at `at_kev`, and the same at the wanted energy, to be interpolated."""
        corners = self.ramps[:, 0, :, None] + self.ramps[:, 2, :, None] * np.linspace(-1, 1, 17)
        own = np.unique([-1e6, 0, *corners.reshape(-1).round(9), 1e6])
        wanted = self.factors(np.array([self.materials.energy_kev]))[:, 0] @ self.parts(own)
        if (np.diff(wanted) <= 0).any():
            raise InputError(
                f"spectrum.energy_kev: at {self.materials.energy_kev:g} keV the materials are too "
                f"much alike for this beam, which has about {self.at_kev:.0f} keV. Choose an "
                "energy near that."
            )
        return own, wanted
