"""An RTK scan: its geometry as an XML file, beside the projections as a MetaImage.

A circle or a helix gets the usual keys. Our frame is RTK's (−x, z, y), so θ is the gantry angle
plus 180°, and the projections' axes are our channels and rows. Any other path gets
`geometry.vectors`, which names the XML file.
"""

from pathlib import Path

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats import metaimage, rtk
from sinoflow.pipeline.formats.facts import Fact
from sinoflow.pipeline.formats.frames import Stack
from sinoflow.pipeline.formats.layouts.containers import scan_file
from sinoflow.pipeline.formats.layouts.found import NO_FLAT, NO_PITCH, Found, not_applied
from sinoflow.pipeline.formats.metaimage import MetaImage
from sinoflow.pipeline.formats.rtk import RADIUS, TO_AXIS, TO_DETECTOR, Parameters
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array

_JAWS = [f"Collimation{axis}{end}" for axis in "UV" for end in ("Inf", "Sup")]
_STEEPEST_DEG, _MOST_TILT_DEG = 2.0, 20.0
_ROUNDING_DEG = 1e-6  # RTK leaves less than this in an angle that it derives from vectors
_FOR_POSES = "For each view's own pose, give a flat detector's projections as a MetaImage beside it"
_NO_PROJECTIONS = {
    "data.line_integrals": "the projections; or give counts and flat",
    "geometry.channel_mm": "the projections' spacing",
}


def describe(path: Path) -> Found | None:
    """Return the scan that an RTK geometry describes, or None if the path holds none."""
    is_image = path.is_file() and path.suffix.lower() in metaimage.SUFFIXES
    if not (file := scan_file(path.parent if is_image else path, rtk.is_geometry)):
        return None
    stated = Parameters.read(file)
    if not (image := stated.projections(path if is_image else None)):
        return _without_projections(stated)
    facts = _frames(image)
    if stated.is_curved or not (names := _off_circle(stated, image.pitch_mm)):
        geometry, notes = _circle(stated, image)
    else:
        origin, notes = f"{', '.join(names)} in {file.name}", []
        facts = {key: fact for key, fact in facts.items() if key.startswith("data.")}
        geometry = {
            "geometry.beam": Fact("cone" if stated.is_cone else "parallel"),
            "geometry.vectors": Fact(f"{file}:/{image.header.path.name}", origin),
        }
    notes += _about_jaws(stated) + [NO_FLAT] * ("data.flat" in facts)
    notes += [NO_PITCH] * ("geometry.channel_mm" not in image.facts.by_key)
    return Found("RTK", facts | geometry, notes=notes)


def mean_circle(source: Source) -> Found:
    """Return the [geometry] of the circle or the helix that is nearest to an RTK file's poses."""
    facts, notes = _circle(*rtk.open_geometry(source))
    return Found("RTK", facts, notes=notes)


def _circle(stated: Parameters, image: MetaImage) -> tuple[dict[str, Fact], list[str]]:
    """Return the keys of a circle or a helix, and notes on what those leave out."""
    facts = {key: fact for key, fact in image.facts.by_key.items() if key.startswith("geometry.")}
    facts |= _beam(stated) | _placement(stated, rtk.middle_mm(image), image.pitch_mm)
    facts.setdefault("geometry.channel_mm", Fact(1))
    return facts, _notes(stated, image.pitch_mm)


def _without_projections(stated: Parameters) -> Found:
    facts, unknown = _beam(stated) | _placement(stated, np.zeros(2), None), dict(_NO_PROJECTIONS)
    if stated["ProjectionOffsetX"].any() or _rise_mm(stated).any():
        for key, shift_mm in ("channel", stated["ProjectionOffsetX"]), ("row", _rise_mm(stated)):
            unknown[f"geometry.{key}_offset"] = f"{shift_mm.mean():g} mm over the pitch"
    if notes := _notes(stated, None):
        notes.append(f"{stated.file.name} is taken as a circle or a helix. {_FOR_POSES}.")
    return Found("RTK", facts, unknown, notes + _about_jaws(stated))


def _fact(stated: Parameters, name: str, value: Array | float | None = None) -> Fact:
    """Return a parameter's mean, or a value that follows from the parameter."""
    value = stated[name].mean() if value is None else value
    return Fact((np.round(value, 7) + 0.0).tolist(), f"{name} in {stated.file.name}")


def _frames(image: MetaImage) -> dict[str, Fact]:
    """Return the keys of the projections."""
    rtk.middle_mm(image)  # it refuses frames that are turned
    if _holds_counts(image.stack()):
        facts = {"data.counts": Fact(str(image.header.path)), "data.flat": Fact("auto")}
    else:
        facts = {"data.line_integrals": Fact(str(image.header.path))}
    return facts | dict(image.facts.by_key)


def _holds_counts(stack: Stack) -> bool:
    """Return whether the numbers are whole, or are largest beside the object."""
    if stack.dtype.kind != "f":
        return True
    frame = np.nan_to_num(stack.read(stack.shape[0] // 2, stack.shape[0] // 2 + 1)[0])
    return bool(np.median(frame[:, [0, -1]]) > max(frame.mean(), 0.5 * frame.max()))


def _beam(stated: Parameters) -> dict[str, Fact]:
    """Return the keys of the beam's kind and distances."""
    if abs(stated["OutOfPlaneAngle"]).max() > _STEEPEST_DEG:
        raise InputError(
            f"{stated.file}: OutOfPlaneAngle reaches {abs(stated['OutOfPlaneAngle']).max():g}°, "
            f"which fits no circle or helix. {_FOR_POSES}."
        )
    radius_mm, to_detector_mm = stated[RADIUS][0], stated[TO_DETECTOR].mean()
    if not to_detector_mm:
        return {"geometry.beam": Fact("parallel", _fact(stated, TO_DETECTOR).origin)}
    if radius_mm and abs(radius_mm / to_detector_mm - 1) > 1e-3:
        raise InputError(
            f"{stated.file}: {RADIUS} is {radius_mm:g} mm, but only a detector that curves about "
            f"the source, at {to_detector_mm:g} mm, is modelled. Rebin it to a flat one."
        )
    return {
        "geometry.beam": Fact("cone"),
        "geometry.detector": Fact("curved" if radius_mm else "flat"),
        "geometry.source_to_axis_mm": _fact(stated, TO_AXIS),
        "geometry.source_to_detector_mm": _fact(stated, TO_DETECTOR),
    }


def _height_mm(stated: Parameters) -> Array:
    """Return where the beam is along the axis. Parallel rays have no source, and go with v."""
    return stated["SourceOffsetY" if stated[TO_DETECTOR].any() else "ProjectionOffsetY"]


def _rise_mm(stated: Parameters) -> Array:
    return np.asarray(stated["ProjectionOffsetY"] - _height_mm(stated))


def _placement(stated: Parameters, centre_mm: Array, pitch_mm: Array | None) -> dict[str, Fact]:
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
        stated["SourceOffsetX"] * stated[TO_DETECTOR].any() + 1j * _height_mm(stated)
    )
    middle_mm = stated["ProjectionOffsetX"] + 1j * stated["ProjectionOffsetY"] + complex(*centre_mm)
    middle_mm = np.mean(turn * middle_mm - 1j * source_mm.imag)
    angles_deg = np.unwrap(stated["GantryAngle"], period=360) + 180
    facts = {"geometry.angles_deg": _fact(stated, "GantryAngle", angles_deg)}
    if pitch_mm is not None:
        channels, rows = middle_mm.real / pitch_mm[0], middle_mm.imag / pitch_mm[1]
        facts["geometry.channel_offset"] = _fact(stated, "ProjectionOffsetX", channels)
        facts["geometry.row_offset"] = _fact(stated, "ProjectionOffsetY", rows)
    if tilt_deg:
        facts["geometry.detector_tilt_deg"] = _fact(stated, "InPlaneAngle")
    if source_mm.imag.any():
        facts["geometry.z_mm"] = _fact(stated, "SourceOffsetY", source_mm.imag)
    if source_mm.real.any():
        across_mm = source_mm.real if np.ptp(source_mm.real) else source_mm.real[:1]
        shifts_mm = np.outer(across_mm, [1, 0, 0])
        facts["geometry.source_shift_mm"] = _fact(stated, "SourceOffsetX", shifts_mm)
    return facts


def _varying(stated: Parameters, pitch_mm: Array | None) -> dict[str, str]:
    """Return the range, with its unit, of each parameter that varies but is fixed on a circle."""
    slack_mm = 0.0 if pitch_mm is None else pitch_mm.min() / 10
    fixed = {name: stated[name] for name in (TO_AXIS, TO_DETECTOR, "ProjectionOffsetX")}
    fixed |= {"ProjectionOffsetY": _rise_mm(stated), "InPlaneAngle": stated["InPlaneAngle"]}
    return {
        name: f"{np.ptp(values):.3g}{unit}"
        for name, values in fixed.items()
        for unit, slack in [("°", 0.01) if name.endswith("Angle") else (" mm", slack_mm)]
        if np.ptp(values) > slack + 1e-9
    }


def _leans(stated: Parameters) -> list[str]:
    return ["OutOfPlaneAngle"] * bool(abs(stated["OutOfPlaneAngle"]).max() > _ROUNDING_DEG)


def _off_circle(stated: Parameters, pitch_mm: Array) -> list[str]:
    """Return the parameters that the keys of a circle or a helix cannot hold."""
    names = [*_leans(stated), *_varying(stated, pitch_mm)]
    names += ["InPlaneAngle"] * bool(abs(stated["InPlaneAngle"]).max() > _MOST_TILT_DEG)
    # RTK gives a detector that is seen from behind by negative distances.
    names += [TO_DETECTOR] * bool(stated[TO_DETECTOR].min() < 0)
    return list(dict.fromkeys(names))


def _notes(stated: Parameters, pitch_mm: Array | None) -> list[str]:
    """Name what a circle or a helix takes as fixed although it varies, and what it leaves out."""
    return [
        f"{stated.file.name}: {name} varies by {amount} between the views. Its mean is used, "
        "which blurs the image by as much."
        for name, amount in _varying(stated, pitch_mm).items()
    ] + not_applied(stated.file.name, _leans(stated))


def _about_jaws(stated: Parameters) -> list[str]:
    jaws = [name for name in _JAWS if any(v.get(name.lower(), np.inf) < 1e9 for v in stated.views)]
    return not_applied(stated.file.name, jaws)
