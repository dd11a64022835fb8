"""The spectrum that each channel detects in air, as the tube, filters and detector make it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.preprocess.stated_geometry import per_view
from sinoflow.pipeline.ct.spectral.materials import Material, material_named
from sinoflow.pipeline.ct.spectral.table import read_spectrum
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.spec.spectrum import Spectrum

USUAL_FILTERS_MM = {"Al": 2.5}  # the least that a medical tube may have
ANODE_ANGLE_DEG = 10
BINS = 120  # of a tube's spectrum
Layers = tuple[tuple[Material, float], ...]  # each with its thickness in mm


@dataclass(frozen=True, eq=False)
class Spectra:
    """Each energy's share of the signal in air, at places along the detector."""

    energies_kev: Array
    across_mm: Array  # rising, from the central ray. Beyond the ends the spectrum stays the same.
    shares: Array  # (place, energy); each row sums to 1
    is_integrating: bool = True
    log_flat: Array | None = None  # of the water scan to which they were fitted, with a peak of 0
    seen_mm: tuple[float, float] | None = None  # the first and the last place behind its water

    def of_channels(self, geometry: Geometry) -> Array:
        """Return the (channel, energy) shares of a scan's channels."""
        places_mm = geometry.across_mm(np.arange(geometry.channels))
        return np.column_stack([np.interp(places_mm, self.across_mm, own) for own in self.shares.T])

    @property
    def mean_kev(self) -> Array:
        """The mean energy of the signal at each place."""
        return np.asarray(self.shares @ self.energies_kev)


@dataclass(frozen=True, eq=False)
class Tube:
    """All that a spec says of the beam and the detector, with its materials looked up."""

    kvp: float | None
    table: Source | None
    filters: Layers
    absorbers: Layers  # of the detector; with none it absorbs all
    is_integrating: bool
    bowtie: Material | None = None
    bowtie_mm: Array | None = None  # (2, place): the rising places across, and the thicknesses

    @classmethod
    def of(cls, spectrum: Spectrum, whole: Geometry, is_flipped: bool = False) -> "Tube":
        """Return the tube of a scan with this whole detector, whose files may flip the channels."""
        filters_mm = spectrum.filters_mm or (USUAL_FILTERS_MM if spectrum.kvp else {})
        tube = cls(
            spectrum.kvp,
            spectrum.table,
            _layers(filters_mm, "filters_mm"),
            _layers(spectrum.scintillator_mm or {}, "scintillator_mm"),
            spectrum.detector == "integrating",
        )
        if spectrum.table:
            read_spectrum(spectrum.table)
        bowtie = material_named(spectrum.bowtie, "spectrum.bowtie")
        if spectrum.bowtie_mm is None:
            return tube
        listed_mm = per_view(spectrum.bowtie_mm, "bowtie_mm", "spectrum")[
            :: -1 if is_flipped else 1
        ]
        if len(listed_mm) < 2 or listed_mm.min() < 0:
            raise InputError("spectrum.bowtie_mm: give two or more thicknesses, none below 0.")
        across_mm = whole.across_mm(np.linspace(0, whole.channels - 1, len(listed_mm)))
        return replace(tube, bowtie=bowtie, bowtie_mm=np.array([across_mm, listed_mm]))

    def photons(self) -> tuple[Array, Array]:
        """Return the energies in keV, and the photons of each that would be detected in air.

        The bowtie is left out, and their unit is arbitrary.
        """
        energies_kev, photons = read_spectrum(self.table) if self.table else _emitted(self.kvp)
        photons = photons * np.exp(-_attenuation(self.filters, energies_kev))
        if self.absorbers:
            photons *= -np.expm1(-_attenuation(self.absorbers, energies_kev))
        if not photons.max() > 0:
            raise InputError(
                "spectrum.filters_mm: no photon passes the filters and is detected. Check that "
                "they and scintillator_mm are in mm."
            )
        is_kept = photons > 1e-9 * photons.max()
        return energies_kev[is_kept], photons[is_kept]

    def through_bowtie(self, energies_kev: Array, across_mm: Array) -> Array:
        """Return the share of the photons that passes the bowtie, as (place, energy)."""
        if self.bowtie is None or self.bowtie_mm is None:
            return np.ones((len(across_mm), len(energies_kev)))
        thicknesses_mm = np.interp(across_mm, *self.bowtie_mm)
        exponents = np.outer(thicknesses_mm, self.bowtie.mu_per_mm(energies_kev))
        return np.asarray(np.exp(-exponents.clip(None, 300)))

    def spectra(self, across_mm: Array) -> Spectra:
        """Return the spectra at these places, as the spec states them."""
        energies_kev, photons = self.photons()
        signal = photons * energies_kev**self.is_integrating
        signal = signal * self.through_bowtie(energies_kev, across_mm)
        shares = signal / signal.sum(axis=1, keepdims=True)
        return Spectra(energies_kev, across_mm, shares, self.is_integrating)

    def stated_spectra(self) -> Spectra:
        """Return the spectra at enough places to follow the bowtie."""
        if self.bowtie_mm is None:
            return self.spectra(np.zeros(1))
        return self.spectra(np.linspace(self.bowtie_mm[0, 0], self.bowtie_mm[0, -1], 513))


def _layers(thicknesses_mm: Mapping[str, float], key: str) -> Layers:
    named = ((material_named(name, f"spectrum.{key}"), mm) for name, mm in thicknesses_mm.items())
    return tuple(sorted(named, key=lambda layer: layer[0].elements))


def _attenuation(layers: Layers, energies_kev: Array) -> Array:
    parts = (material.mu_per_mm(energies_kev) * mm for material, mm in layers)
    return sum(parts, np.zeros(len(energies_kev)))


def _emitted(kvp: float | None) -> tuple[Array, Array]:
    """Return the spectrum of a bare tungsten anode (Poludniowski and others 2021, in SpekPy)."""
    from spekpy import Spek

    assert kvp
    energies_kev, photons = Spek(kvp=kvp, th=ANODE_ANGLE_DEG, dk=kvp / BINS).get_spectrum()
    return np.asarray(energies_kev), np.asarray(photons)
