"""These checks warn where a scan does not suit its spectra or its materials."""

from collections.abc import Mapping

import numpy as np

from sinoflow.pipeline.ct.checks.cupping import BOWTIE_DROP
from sinoflow.pipeline.ct.layout import Outline
from sinoflow.pipeline.ct.sinogram import Sinogram
from sinoflow.pipeline.ct.spectral.basis import Basis, Materials
from sinoflow.pipeline.ct.spectral.materials import material_named
from sinoflow.pipeline.ct.spectral.tube import Spectra
from sinoflow.pipeline.ct.spectral.water import log_flat
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.jit.simd import LANES

OTHER_FLAT = 0.1  # the change in the flat field's shape that shows another filter
EVEN_KEV = 3  # spectra that differ by more have a bowtie, even if they came with no flat
UNSEEN_DROP = 0.35  # the change in the flat's logarithm over which the bowtie may be extrapolated
DENSER = 2.0  # times the last material: the image then holds something else
FAR_ENERGY = 1.6  # times the rays' mean energy, or that much below it
USUAL_METALS = "titanium", "iron", "silver", "gold"
LARGEST_PEAK = 50


def check_scan(channels: int, findings: Mapping[str, float] | None = None) -> None:
    """Refuse a scan that the model cannot take. `findings` are those of its calibration."""
    if channels < LANES:
        raise InputError(f"spectrum: the model needs at least {LANES} channels. Remove the table.")
    if findings and findings.get("peak", 0) > LARGEST_PEAK:
        raise InputError(
            f"data.line_integrals: they reach {findings['peak']:.3g}, so they are in a unit of "
            "their own. [spectrum] needs them as ln(flat / counts). Scale them, or remove it."
        )


def about_beam(spectra: Spectra, sinogram: Sinogram, outline: Outline) -> list[str]:
    """Warn if the flat field shows another bowtie than the spectra have."""
    geometry = sinogram.geometry
    places_mm = geometry.across_mm(np.arange(geometry.channels))
    smoothed, threshold = outline.smoothed()
    is_shadowed, own = (smoothed > threshold).mean(axis=0) > 0.05, log_flat(sinogram, places_mm)
    if not is_shadowed.any() or np.ptp(own) < 1e-6:  # line integrals come with no flat
        return []
    own, places_mm = own[is_shadowed], places_mm[is_shadowed]
    if spectra.log_flat is None or spectra.seen_mm is None:
        is_even = np.ptp(spectra.mean_kev) == 0
        return [
            f"The flat field falls to {np.exp(-np.ptp(own)):.0%} across the object, as behind a "
            "bowtie, but [spectrum] has one spectrum for all channels. So the image may be shaded. "
            "Give spectrum.water_scan, or spectrum.bowtie_mm."
        ] * bool(is_even and np.exp(-np.ptp(own)) < BOWTIE_DROP)
    change = np.ptp(own - np.interp(places_mm, spectra.across_mm, spectra.log_flat))
    is_unknown = np.ptp(spectra.log_flat) < 1e-6 and np.ptp(spectra.mean_kev) > EVEN_KEV
    if change > OTHER_FLAT and not is_unknown:
        return [
            f"spectrum.water_scan: its flat field differs in shape from this scan's by "
            f"{np.expm1(change):.0%}, so it was taken with another bowtie or voltage, and the "
            "image may be shaded. Give a water scan that was set up alike."
        ]
    is_seen = (spectra.seen_mm[0] <= places_mm) & (places_mm <= spectra.seen_mm[1])
    if not is_seen.any() or own[is_seen].min() - own.min() > UNSEEN_DROP:
        return [
            "spectrum.water_scan: its cylinder covers fewer channels than this object, and the "
            "bowtie beyond them is estimated from the flat field. So the object's rim may be some "
            "HU off. Scan a wider cylinder, or place it further off the axis."
        ]
    return []


def about_energy(basis: Basis) -> list[str]:
    """Warn of an energy so far from the rays' that the image rests on the materials' names."""
    wanted_kev, at_kev = basis.materials.energy_kev, basis.at_kev
    if max(wanted_kev / at_kev, at_kev / wanted_kev) < FAR_ENERGY:
        return []
    return [
        f"spectrum.energy_kev: {wanted_kev:g} keV is far from the rays' mean of {at_kev:g} keV. So "
        "whatever is not one of spectrum.materials, such as fat or a plastic, may read 10 to 40% "
        f"off. `--set spectrum.energy_kev={at_kev:g}` avoids that."
    ]


def about_metal(materials: Materials, densest_per_mm: float) -> list[str]:
    """Warn if the image's greatest value shows a metal that the model lacks, or another one."""
    basis, last = Basis(materials, materials.energy_kev), materials.all[-1]
    last_per_mm = float(last.mu_per_mm(basis.at_kev))
    reaches = f"spectrum.metal: the image reaches {densest_per_mm:.2g}/mm"
    if densest_per_mm > max(DENSER * last_per_mm, basis.metal_per_mm):
        misses = {
            name: abs(np.log(material_named(name).mu_per_mm(basis.at_kev) / densest_per_mm))
            for name in USUAL_METALS
        }
        return [
            f"{reaches}, far above {last.name}, so it holds a metal that the model lacks, which "
            "leaves streaks and dark bands. Name it, as in "
            f"`--set spectrum.metal={min(misses, key=misses.__getitem__)}`."
        ]
    if (
        materials.metal
        and DENSER * basis.knots_per_mm[-1, 0] < densest_per_mm < last_per_mm / DENSER
    ):
        return [
            f"{reaches}, far below the {last_per_mm:.2g}/mm of {last.name}. Unless the metal is "
            "thinner than two voxels, or opaque, it is another one, and its value is wrong. Check "
            "the name."
        ]
    return []
