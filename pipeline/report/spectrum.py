"""This module makes the section of a CT report on the beam and the materials."""

from collections.abc import Mapping

import numpy as np

from sinoflow.pipeline.ct.spectral.basis import Materials
from sinoflow.pipeline.ct.spectral.tube import Spectra
from sinoflow.pipeline.report.figures import drawn, new_plot
from sinoflow.pipeline.report.section import Section


def spectrum_section(
    spectra: Spectra, materials: Materials, findings: Mapping[str, float]
) -> Section:
    """Return the section with the materials, the spectra, and the findings of any water scan."""
    energy_kev = materials.energy_kev
    rows = [("What", "Value")]
    rows += [(own.name, f"{own.mu_per_mm(energy_kev):.5g}/mm") for own in materials.all]
    if "water_diameter_mm" in findings:
        cylinder = (
            "{water_diameter_mm:.1f} mm wide, with a wall of {water_wall_mm:.1f} mm, at "
            "x = {water_x_mm:.1f} and y = {water_y_mm:.1f} mm"
        )
        misfit = np.hypot(findings["water_shape_misfit"], findings["water_spectrum_misfit"])
        rows += [
            ("The water cylinder", cylinder.format_map(findings)),
            ("Aluminium added at the middle", f"{findings['added_al_mm']:.1f} mm"),
            ("Factor on the stated energies", f"{findings['energy_stretch']:.3f}"),
            ("Line integrals that the fit leaves", f"{misfit:.2%}"),
        ]
    means_kev, shape = spectra.mean_kev, new_plot("", "energy (keV)", "share of the signal (%)")
    named = {int(means_kev.argmax()): "hardest channel", int(means_kev.argmin()): "softest channel"}
    for place, name in named.items():
        style = "-" if len(spectra.energies_kev) > 10 else "o"
        shape.plot(spectra.energies_kev, 100 * spectra.shares[place], style, label=name)
    plots = [shape]
    if len(named) > 1:
        shape.legend()
        plots.append(new_plot("", "place on the detector (mm)", "mean energy in air (keV)"))
        plots[1].plot(spectra.across_mm, means_kev)
    text = f"The image is the attenuation at {energy_kev:g} keV."
    return Section("Spectrum", text, table=rows, plots=[drawn(axes) for axes in plots])
