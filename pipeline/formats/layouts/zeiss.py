"""The geometry of a Zeiss Xradia scan, as CIL reads it: the sample turns counter-clockwise."""

from pathlib import Path

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.facts import Fact
from sinoflow.pipeline.formats.layouts.containers import scan_file
from sinoflow.pipeline.formats.layouts.found import CONE, NO_FLAT, Found, axis_estimated
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.stacks import open_stack
from sinoflow.pipeline.formats.text import scale_of
from sinoflow.pipeline.formats.txrm import Txrm, is_txrm

_AXIS = "ReconSettings/CenterShift"


def describe(path: Path) -> Found | None:
    """Return the scan that a .txrm file describes, or None if the path holds none."""
    # Beside a scan lie a short one for its drift, its references and its reconstruction.
    is_named = path.is_file() and is_txrm(path)
    if not (scan := path if is_named else scan_file(path, _is_scan)):
        return None
    file = Txrm.open(scan)
    open_stack(Source(str(scan)))
    pitch_mm = 1e-3 * float(file.numbers("ImageInfo/PixelSize")[0])  # at the axis
    if not 0 < pitch_mm < np.inf:
        raise InputError(f"{scan}: ImageInfo/PixelSize is {pitch_mm:g}. Copy the file again.")
    beam, notes = _beam(file)
    if "geometry.source_to_axis_mm" in beam:
        pitch_mm *= beam["geometry.source_to_detector_mm"].value
        pitch_mm /= beam["geometry.source_to_axis_mm"].value
    angles_deg = np.round(-file.per_view("ImageInfo/Angles"), 5) + 0.0
    facts = {
        "data.counts": Fact(str(scan)),
        "data.flat": Fact(str(scan), "its references") if file.references else Fact("auto"),
        **beam,
        "geometry.channel_mm": Fact(pitch_mm, "ImageInfo/PixelSize"),
        "geometry.angles_deg": Fact(angles_deg.tolist(), "ImageInfo/Angles"),
    }
    notes += axis_estimated(scan.name, [_AXIS] * bool(_AXIS in file and file.numbers(_AXIS)[0]))
    notes += _about_stage(file)
    return Found("Zeiss", facts, notes=notes + [NO_FLAT] * (not file.references))


def _about_stage(file: Txrm) -> list[str]:
    """Return a note if the sample rises by more than the dither, which the shifts undo."""
    name = "ImageInfo/YPosition"
    rise_um = np.ptp(file.per_view(name)) if name in file else 0
    if rise_um <= (2 + 2 * np.ptp(file.shifts()[:, 0])) * file.numbers("ImageInfo/PixelSize")[0]:
        return []
    return [
        f"{file.path.name}: {name} changes by {rise_um / 1000:.3g} mm between the views, which is "
        "not applied. For a helix, set geometry.z_mm, and for any other path geometry.vectors."
    ]


def _is_scan(file: Path) -> bool:
    return file.suffix.lower() == ".txrm" and not file.stem.lower().endswith("_drift")


def _beam(file: Txrm) -> tuple[dict[str, Fact], list[str]]:
    """Return the keys of the beam, and notes. The models with a zone plate have parallel rays."""
    kind = "ImageInfo/XrayGeometry"
    if kind in file and file.numbers(kind, "<i4")[0] != 1:
        return CONE | {"geometry.beam": Fact("parallel", kind)}, []
    axes = (file.texts(f"PositionInfo/Axis{name}") for name in ("Names", "Units"))
    scale = scale_of(dict(zip(*axes, strict=False)).get("Source Z", "mm"), "length", file.path)
    names = [f"ImageInfo/{end}toRADistance" for end in "SD"]
    source_mm, detector_mm = (scale * abs(file.per_view(name)) for name in names)
    if not source_mm.all():
        raise InputError(f"{file.path}: {names[0]} is 0. Describe the scan in a scan.toml.")
    notes = [
        f"{file.path.name}: {name} changes by {np.ptp(values):.3g} mm between the views. Its mean "
        "is used. To follow it, give each view's pose in geometry.vectors."
        for name, values in zip(names, (source_mm, detector_mm), strict=True)
        if np.ptp(values) > 1e-3 * source_mm.mean()
    ]
    return CONE | {
        "geometry.source_to_axis_mm": Fact(float(source_mm.mean()), names[0]),
        "geometry.source_to_detector_mm": Fact(float(np.mean(source_mm + detector_mm)), names[1]),
    }, notes
