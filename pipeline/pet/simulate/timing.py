"""The times of flight that a simulated scanner measures."""

from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.geometry.scanner import Scanner, build_scanner
from sinoflow.pipeline.solve.blur import FWHM_PER_SIGMA
from sinoflow.pipeline.spec.pet import Simulation
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec

LIGHT_MM_PER_PS = 0.299792458
#: Times have random numbers of their own, so that a seed gives the same pairs with and without.
OFFSET_STREAM, BLUR_STREAM = 1, 2


@dataclass(frozen=True, eq=False)
class Timing:
    """How a scanner measures the difference of two arrivals."""

    scanner: Scanner
    sigmas_ps: Array
    """The standard deviation of that difference, for each of the scanner's types."""
    offsets_ps: Array
    """How late each crystal is."""
    window_ps: float
    """The coincidence window's full width, or 0 if it has no limit."""

    @classmethod
    def of(cls, spec: ScannerSpec, settings: Simulation) -> "Timing | None":
        """Return the timing that the settings describe, or None if they give no resolution."""
        fwhm_ps = settings.tof_fwhm_ps
        if fwhm_ps is None:
            if settings.tof_offset_spread_ps:
                raise InputError(
                    "simulation.tof_offset_spread_ps: the events have no times of flight. Set "
                    "simulation.tof_fwhm_ps too."
                )
            return None
        scanner = build_scanner(spec).unmerged
        by_type = fwhm_ps if isinstance(fwhm_ps, dict) else dict.fromkeys(scanner.types, fwhm_ps)
        if missing := [kind for kind in scanner.types if kind not in by_type]:
            raise InputError(
                f"simulation.tof_fwhm_ps: there is no resolution for {', '.join(missing)}. Give "
                f"one number, or one for each of {', '.join(scanner.types)}."
            )
        random = np.random.default_rng(
            np.random.SeedSequence(settings.seed, spawn_key=[OFFSET_STREAM])
        )
        return cls(
            scanner,
            np.array([by_type[kind] for kind in scanner.types]) / FWHM_PER_SIGMA,
            random.normal(0, settings.tof_offset_spread_ps, scanner.crystals),
            1000 * settings.coincidence_window_ns,
        )

    def measured_ps(
        self, a: Array, b: Array, further_mm: Array, random: np.random.Generator
    ) -> Array:
        """Return the arrival at a less that at b, where the photon to a flew so much further."""
        blur_ps = self.sigmas_ps[self.scanner.type_of(a, b)] * random.standard_normal(len(a))
        late_ps = self.offsets_ps[a] - self.offsets_ps[b]
        return np.asarray(further_mm / LIGHT_MM_PER_PS + late_ps + blur_ps, np.float32)

    def unrelated_ps(self, count: int, random: np.random.Generator) -> Array:
        """Return the times of so many randoms or delayeds, which are even over the window."""
        return ((random.random(count) - 0.5) * self.window_ps).astype(np.float32)

    def accepts(self, tof_ps: Array) -> Array:
        """Return whether each time lies within the coincidence window."""
        return np.asarray(abs(tof_ps) <= np.float32(self.window_ps / 2 or np.inf))
