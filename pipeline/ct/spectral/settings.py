"""What a [spectrum] means for a spec's other keys, and the warnings that need no data."""

import math

from sinoflow.pipeline.ct.spectral.materials import material_named
from sinoflow.pipeline.spec.ct import CtScan
from sinoflow.pipeline.spec.spectrum import Spectrum


def water_per_mm(spectrum: Spectrum) -> float:
    """Return the attenuation of water at the image's energy."""
    return round(float(material_named("water").mu_per_mm(spectrum.energy_kev)), 8)


def with_water(scan: CtScan) -> CtScan:
    """Return the spec with 0 HU at water's attenuation, if it has a spectrum and states none."""
    if not scan.spectrum or "water_per_mm" in scan.output.model_fields_set:
        return scan
    output = scan.output.model_copy(update={"water_per_mm": water_per_mm(scan.spectrum)})
    return scan.model_copy(update={"output": output})


def about_spectrum(scan: CtScan) -> list[str]:
    """Warn of a spec whose filters are guessed, or whose HU are not those of its energy."""
    if not scan.spectrum:
        return []
    warnings = [] if scan.given.spectrum else about_tube(scan.spectrum)
    stated, true = with_water(scan).output.water_per_mm, water_per_mm(scan.spectrum)
    if not math.isclose(stated, true, rel_tol=0.002):
        warnings.append(
            f"output.water_per_mm: at {scan.spectrum.energy_kev:g} keV water has {true:.5g}/mm, "
            f"not {stated:.5g}, so it reads {1000 * (true / stated - 1):+.0f} HU. Remove the key."
        )
    return warnings


def about_tube(spectrum: Spectrum) -> list[str]:
    """Warn if nothing says how the tube is filtered."""
    return [
        "spectrum.filters_mm: 2.5 mm of aluminium are assumed. With another filter the values may "
        "be several per cent off. Give the filters ({Al = 0} for none), or spectrum.water_scan."
    ] * bool(spectrum.kvp and not (spectrum.filters_mm or spectrum.water_scan))
