"""What a PET report says of list mode: the times of flight, and what they gained."""

import numpy as np

from sinoflow.data_specs import pet_event_arrays as arrays
from sinoflow.pipeline.report.pet_figures import model_plot
from sinoflow.pipeline.report.section import Section
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.store.artifact import Artifact


def about_list_mode(listmode: Artifact, spec: ScannerSpec) -> list[list[str]]:
    """Return the rows that list mode adds to the table of what was corrected."""
    attrs, rows = listmode.attrs, []
    text = f"List mode, {'with' if attrs['sigmas_mm'] else 'without'} times of flight."
    if spec.merge and spec.merge != (1, 1):
        text += (
            f" The corrections, and the sinograms and efficiencies below, take {spec.merge[0]} × "
            f"{spec.merge[1]} crystals as one."
        )
    rows.append(["The model", text])
    if attrs.get("is_reversed"):
        rows.append(["Times of flight", "Their sign was reversed, and was turned back."])
    if attrs.get("offsets_ps") is not None:
        spread = f"They spread by {attrs['offsets_ps']:.0f} ps (σ)."
        rows.append(["Times of flight", f"The crystals' offsets were taken out. {spread}"])
    if motion := attrs.get("motion"):
        shifts = f"Shifts reach {motion['shift_mm']:.3g} mm, and turns {motion['turn_deg']:.3g}°."
        rows.append(
            ["Motion", f"Each event was moved back, by {motion['poses']:,} poses. {shifts}"]
        )
    return rows


def times_section(listmode: Artifact) -> Section:
    """Return the section on the times of flight."""
    attrs, plots = listmode.attrs, []
    table = [["Type", "Resolution, stated", "Resolution, fitted", "Gain"]]
    for kind, facts in attrs["times"].items():
        fitted = f"about {facts['fitted_ps']:.0f} ps" if facts["fitted_ps"] else "cannot be told"
        table.append([kind, f"{facts['fwhm_ps']:.4g} ps", fitted, f"{facts['gain']:.1f} times"])
        profile = listmode.read(arrays.TIME_PROFILE.of(kind))
        time_ps = np.linspace(-1, 1, 2 * profile.shape[1] + 1)[1::2] * facts["reach_ps"]
        plots.append(model_plot(kind, "time of flight (ps)", time_ps, profile))
    text = (
        "The gain is the information on fine detail with the times, over that without them. A "
        "scan without times would need so many times the counts for the same noise at the same "
        "contrast. The plots and the fitted resolution compare some of the events with a coarse "
        "image that was made without times. The randoms are spread over a window of "
        f"{attrs['window_ps']:.0f} ps."
    )
    return Section("Times of flight", text, table=table, plots=plots)
