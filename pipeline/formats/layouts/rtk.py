"""RTK's circular geometry: an XML file, beside the projections as a MetaImage.

RTK's frame is IEC 61217's fixed one, in which ours is (−x, z, y). So θ is the gantry angle plus
180°, and the projections' axes are our channels and rows.
"""

from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats import metaimage
from sinoflow.pipeline.formats.decoding import open_text, read_text
from sinoflow.pipeline.formats.facts import Fact
from sinoflow.pipeline.formats.folders import visible
from sinoflow.pipeline.formats.frames import Stack
from sinoflow.pipeline.formats.layouts.containers import scan_file
from sinoflow.pipeline.formats.layouts.found import NO_FLAT, NO_PITCH, Found, not_applied
from sinoflow.pipeline.formats.metaimage import MetaImage
from sinoflow.pipeline.formats.tables import to_number
from sinoflow.pipeline.grid import Array

_TO_AXIS, _TO_DETECTOR = "SourceToIsocenterDistance", "SourceToDetectorDistance"
_RADIUS = "RadiusCylindricalDetector"
_JAWS = [f"Collimation{axis}{end}" for axis in "UV" for end in ("Inf", "Sup")]
_FORMER_NAMES = {"angle": "gantryangle"}
_STEEPEST_DEG, _MOST_TILT_DEG = 2.0, 20.0
_NO_PROJECTIONS = {
    "data.line_integrals": "the projections; or give counts and flat",
    "geometry.channel_mm": "the projections' spacing",
}


@dataclass(frozen=True)
class _Path:
    """Each parameter's value at each projection, by its name in lower case."""

    file: Path
    views: list[dict[str, float]]

    def __getitem__(self, name: str) -> Array:
        values = np.array([view.get(name.lower(), 0.0) for view in self.views])
        if not np.isfinite(values).all():
            raise InputError(f"{self.file}: a {name} is not a number. Write it as in 1234.5.")
        return (values + 180) % 360 - 180 if name.endswith("PlaneAngle") else values

    def fact(self, name: str, value: Array | float | None = None) -> Fact:
        """Return a parameter's mean, or a value that follows from the parameter."""
        value = self[name].mean() if value is None else value
        return Fact((np.round(value, 7) + 0.0).tolist(), f"{name} in {self.file.name}")


def describe(path: Path) -> Found | None:
    """Return the scan that an RTK geometry describes, or None if the path holds none."""
    is_image = path.is_file() and path.suffix.lower() in metaimage.SUFFIXES
    if not (file := scan_file(path.parent if is_image else path, _is_geometry)):
        return None
    stated = _read(file)
    images = [MetaImage.open(path)] if is_image else _images_beside(file)
    fitting = [image for image in images if image.size[2:] == (len(stated.views),)]
    if len(fitting) != 1 and images:
        names = ", ".join(image.header.path.name for image in (fitting or images)[:6])
        raise InputError(
            f"{file} lists {len(stated.views)} projections, and {len(fitting)} of {names} have as "
            "many. Name the MetaImage of its projections, beside it."
        )
    facts, centre_mm, pitch_mm = _frames(fitting[0]) if fitting else ({}, np.zeros(2), None)
    facts |= _beam(stated) | _placement(stated, centre_mm, pitch_mm)
    notes = _notes(stated, pitch_mm) + [NO_FLAT] * ("data.flat" in facts)
    if fitting and "geometry.channel_mm" not in facts:
        facts["geometry.channel_mm"] = Fact(1)
        notes.append(NO_PITCH)
    unknown = {} if fitting else dict(_NO_PROJECTIONS)
    if not fitting and (stated["ProjectionOffsetX"].any() or _rise_mm(stated).any()):
        for key, shift_mm in ("channel", stated["ProjectionOffsetX"]), ("row", _rise_mm(stated)):
            unknown[f"geometry.{key}_offset"] = f"{shift_mm.mean():g} mm over the pitch"
    return Found("RTK", facts, unknown, notes)


def _is_geometry(file: Path) -> bool:
    if file.suffix.lower() != ".xml":
        return False
    with open_text(file) as stream:
        return "<rtkthreedcirculargeometry" in stream.read(4096).lower()


def _read(file: Path) -> _Path:
    """Read the parameters. As in RTK, each keeps its value until it is stated again."""
    root = ElementTree.fromstring(read_text(file).lstrip())
    if {k.lower(): v for k, v in root.attrib.items()}.get("version") not in ("2", "3"):
        raise InputError(f"{file} is not of version 2 or 3. Save it again with a current RTK.")
    now: dict[str, float] = {}
    views = []
    for part in root:
        is_view = part.tag.lower() == "projection"
        for entry in part if is_view else [part]:
            name = entry.tag.lower()
            now[_FORMER_NAMES.get(name, name)] = to_number(entry.text or "")
        views += [dict(now)] * is_view
    if len(views) < 2:
        raise InputError(f"{file} lists {len(views)} projections. Give the whole scan's geometry.")
    return _Path(file, views)


def _frames(image: MetaImage) -> tuple[dict[str, Fact], Array, Array]:
    """Return the keys of the projections, and their middle and pitch along u and v in mm."""
    path, pitch_mm = image.header.path, image.pitch_mm
    if not image.is_upright or pitch_mm.min() <= 0:
        raise InputError(
            f"{path} is turned, or has no spacing. Save it with its axes along u and v."
        )
    if _holds_counts(image.stack()):
        facts = {"data.counts": Fact(str(path)), "data.flat": Fact("auto")}
    else:
        facts = {"data.line_integrals": Fact(str(path))}
    first_mm = image.numbers(("Offset", "Position", "Origin"), np.zeros(3))[:2]
    half_mm = np.diag(image.turn)[:2] * pitch_mm * (np.array(image.size[:2]) - 1) / 2
    return facts | dict(image.facts.by_key), first_mm + half_mm, pitch_mm


def _holds_counts(stack: Stack) -> bool:
    """Return whether the numbers are whole, or are largest beside the object."""
    if stack.dtype.kind != "f":
        return True
    frame = np.nan_to_num(stack.read(stack.shape[0] // 2, stack.shape[0] // 2 + 1)[0])
    return bool(np.median(frame[:, [0, -1]]) > max(frame.mean(), 0.5 * frame.max()))


def _images_beside(file: Path) -> list[MetaImage]:
    """Return the MetaImages that can be opened. If none can, raise the error of the last."""
    images, failure = [], None
    for path in visible(file.parent):
        if path.suffix.lower() in metaimage.SUFFIXES:
            try:
                images.append(MetaImage.open(path))
            except InputError as error:
                failure = error
    if failure and not images:
        raise failure
    return images


def _beam(stated: _Path) -> dict[str, Fact]:
    """Return the keys of the beam's kind and distances."""
    if abs(stated["OutOfPlaneAngle"]).max() > _STEEPEST_DEG:
        raise InputError(
            f"{stated.file}: OutOfPlaneAngle reaches {abs(stated['OutOfPlaneAngle']).max():g}°, "
            "and only an axis across the beam is modelled. Give a circle or a helix."
        )
    radius_mm, to_detector_mm = stated[_RADIUS][0], stated[_TO_DETECTOR].mean()
    if not to_detector_mm:
        return {"geometry.beam": Fact("parallel", stated.fact(_TO_DETECTOR).origin)}
    if radius_mm and abs(radius_mm / to_detector_mm - 1) > 1e-3:
        raise InputError(
            f"{stated.file}: {_RADIUS} is {radius_mm:g} mm, but only a detector that curves about "
            f"the source, at {to_detector_mm:g} mm, is modelled. Rebin it to a flat one."
        )
    return {
        "geometry.beam": Fact("cone"),
        "geometry.detector": Fact("curved" if radius_mm else "flat"),
        "geometry.source_to_axis_mm": stated.fact(_TO_AXIS),
        "geometry.source_to_detector_mm": stated.fact(_TO_DETECTOR),
    }


def _height_mm(stated: _Path) -> Array:
    """Return where the beam is along the axis. Parallel rays have no source, and go with v."""
    return stated["SourceOffsetY" if stated[_TO_DETECTOR].any() else "ProjectionOffsetY"]


def _rise_mm(stated: _Path) -> Array:
    return np.asarray(stated["ProjectionOffsetY"] - _height_mm(stated))


def _placement(stated: _Path, centre_mm: Array, pitch_mm: Array | None) -> dict[str, Fact]:
    """Return the keys of the path and the offsets. InPlaneAngle turns the offsets too.

    A place on the detector is the complex number u + iv, so that a product turns it.
    """
    if (most_deg := abs(stated["InPlaneAngle"]).max()) > _MOST_TILT_DEG:
        raise InputError(
            f"{stated.file}: InPlaneAngle reaches {most_deg:g}°, and up to {_MOST_TILT_DEG:g}° is "
            "modelled. Turn the projections by quarter turns, and take those off that angle."
        )
    tilt_deg = stated["InPlaneAngle"].mean()
    turn = np.exp(1j * np.radians(tilt_deg))
    source_mm = turn * (
        stated["SourceOffsetX"] * stated[_TO_DETECTOR].any() + 1j * _height_mm(stated)
    )
    middle_mm = stated["ProjectionOffsetX"] + 1j * stated["ProjectionOffsetY"] + complex(*centre_mm)
    middle_mm = np.mean(turn * middle_mm - 1j * source_mm.imag)
    angles_deg = np.unwrap(stated["GantryAngle"], period=360) + 180
    facts = {"geometry.angles_deg": stated.fact("GantryAngle", angles_deg)}
    if pitch_mm is not None:
        channels, rows = middle_mm.real / pitch_mm[0], middle_mm.imag / pitch_mm[1]
        facts["geometry.channel_offset"] = stated.fact("ProjectionOffsetX", channels)
        facts["geometry.row_offset"] = stated.fact("ProjectionOffsetY", rows)
    if tilt_deg:
        facts["geometry.detector_tilt_deg"] = stated.fact("InPlaneAngle")
    if source_mm.imag.any():
        facts["geometry.z_mm"] = stated.fact("SourceOffsetY", source_mm.imag)
    if source_mm.real.any():
        across_mm = source_mm.real if np.ptp(source_mm.real) else source_mm.real[:1]
        shifts_mm = np.outer(across_mm, [1, 0, 0])
        facts["geometry.source_shift_mm"] = stated.fact("SourceOffsetX", shifts_mm)
    return facts


def _notes(stated: _Path, pitch_mm: Array | None) -> list[str]:
    """Name what varies from view to view but is modelled as fixed, and what is not modelled."""
    slack_mm = 0.0 if pitch_mm is None else pitch_mm.min() / 10
    varying = {name: stated[name] for name in (_TO_AXIS, _TO_DETECTOR, "ProjectionOffsetX")}
    varying |= {"ProjectionOffsetY": _rise_mm(stated), "InPlaneAngle": stated["InPlaneAngle"]}
    notes = [
        f"{stated.file.name}: {name} varies by {np.ptp(values):.3g}{unit} between the views. Its "
        "mean is used, which blurs the image by as much."
        for name, values in varying.items()
        for unit, slack in [("°", 0.01) if name.endswith("Angle") else (" mm", slack_mm)]
        if np.ptp(values) > slack + 1e-9
    ]
    jaws = [name for name in _JAWS if any(v.get(name.lower(), np.inf) < 1e9 for v in stated.views)]
    leans = ["OutOfPlaneAngle"] * bool(stated["OutOfPlaneAngle"].any())
    return notes + not_applied(stated.file.name, leans + jaws)
