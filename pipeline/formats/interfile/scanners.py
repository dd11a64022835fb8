"""The scanner of an Interfile header: its cylinder, and the crystals that stand for it."""

import json
import math
from typing import NamedTuple

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.headers import Header, plain_name
from sinoflow.pipeline.formats.interfile.layout import Cylinder

OWN_ARRAY = "sinoflow array"
MOST_DETECTORS, MOST_RINGS = 4096, 1024
_GEOMETRY = "Scanner geometry (BlocksOnCylindrical/Cylindrical/Generic)"
_DEPTH = "average depth of interaction (cm)"
_LSO_PER_MM, _DEEPEST_MM, _THINNEST_MM = 0.087, 20, 1


class Model(NamedTuple):
    """A scanner whose headers name it, and need not describe it."""

    names: tuple[str, ...]
    cylinder: Cylinder
    around: int = 1
    """The crystals of a block. If more than one, a gap of one detector comes before each block."""
    along: int = 1
    """The same along z, where a gap of one ring lies between blocks."""


_MODELS = (
    Model(("2008", "Siemens mMR", "mMR"), Cylinder(504, 64, 328, 7, 4.0625), around=8),
    Model(("1104", "1094", "2011", "Siemens mCT", "mCT"), Cylinder(672, 55, 421, 7, 4.054), 1, 13),
    Model(("1080", "ECAT 1080", "Biograph 16"), Cylinder(672, 41, 412, 7, 4.0), 1, 13),
)


def _model(header: Header) -> Model | None:
    name = plain_name(header.text("originating system", ""))
    return next((model for model in _MODELS if name in map(plain_name, model.names)), None)


def cylinder_of(header: Header) -> Cylinder:
    """Return the header's cylinder. What it leaves out is that of the model that it names."""
    if (geometry := header.text(_GEOMETRY, "Cylindrical")).lower() != "cylindrical":
        raise InputError(
            f"{header.path} has the geometry {geometry[:40]}, and only Cylindrical is read. "
            "Give the scan's list mode, with a table of its crystals."
        )
    if header.count("number of detector layers", 1, least=0) > 1:
        raise InputError(f"{header.path} has several detector layers. Give the scan's list mode.")
    known = model.cylinder if (model := _model(header)) else None
    if not known and "inner ring diameter (cm)" not in header:
        raise InputError(
            f"{header.path} does not describe its scanner, and sinoflow does not know the "
            f"'originating system' {header.text('originating system', '')[:40]!r}. Add the lines "
            "'number of rings', 'number of detectors per ring', 'inner ring diameter (cm)', "
            "'average depth of interaction (cm)' and 'distance between rings (cm)'."
        )
    cylinder = Cylinder(
        header.count(
            "number of detectors per ring",
            known.detectors if known else None,
            16,
            most=MOST_DETECTORS,
        ),
        header.count("number of rings", known.rings if known else None, most=MOST_RINGS),
        5 * header.positive("inner ring diameter (cm)", known.radius_mm / 5 if known else None),
        10 * header.number(_DEPTH, known.depth_mm / 10 if known else 0),
        10 * header.positive("distance between rings (cm)", known.ring_mm / 10 if known else None),
        header.number("view offset (degrees)", 0),
    )
    if cylinder.detectors % 2 or not 0 <= cylinder.depth_mm < cylinder.radius_mm:
        raise InputError(
            f"{header.path}: 'number of detectors per ring' must be even, and 'average depth of "
            "interaction (cm)' from 0 up to the ring's radius. Correct them."
        )
    return cylinder


def about_depth(header: Header) -> list[str]:
    """Return a warning if the header leaves the depth of interaction to STIR's list of scanners."""
    name = header.text("originating system", "")
    if _DEPTH in header or _model(header) or plain_name(name) in ("", "unknown", "userdefined"):
        return []
    return [
        f"{header.path.name} has no '{_DEPTH}', so it is 0, where STIR takes that of the "
        f"{name[:40]}. The image is then too small: add the line."
    ]


def array_of(header: Header) -> dict[str, object]:
    """Return the [[scanner.arrays]] entry for a header. Its lines end where the cylinder's do."""
    if OWN_ARRAY in header:
        try:
            return dict(json.loads(header.text(OWN_ARRAY)))
        except (ValueError, TypeError) as error:
            raise InputError(
                f"{header.path}: the line '; {OWN_ARRAY}' is no table in JSON. Restore it, or "
                "remove it to take the header's cylinder."
            ) from error
    cylinder, model, around, along = cylinder_of(header), _model(header), 1, 1
    if model and (model.cylinder.detectors, model.cylinder.rings) == (
        cylinder.detectors,
        cylinder.rings,
    ):
        around, along = model.around, model.along
    depth_mm = round(min(max(3 * cylinder.depth_mm, _THINNEST_MM), _DEEPEST_MM), 3)
    mean_depth_mm = 1 / _LSO_PER_MM - depth_mm / math.expm1(_LSO_PER_MM * depth_mm)
    radius_mm = round(cylinder.radius_mm + round(cylinder.depth_mm - mean_depth_mm), 4)
    gap, gap_z, ring_mm = int(around > 1), int(along > 1), round(cylinder.ring_mm, 6)
    pitch_mm = math.floor(2e3 * math.pi * radius_mm / cylinder.detectors) / 1e3
    first_deg = 90 + cylinder.offset_deg + (gap + (around - 1) / 2) * 360 / cylinder.detectors
    stacks = (cylinder.rings + gap_z) // (along + gap_z)
    if not gap_z:
        along = around if cylinder.rings % around == 0 else 1
        stacks = cylinder.rings // along
    return {
        "name": "ring",
        "blocks": [cylinder.detectors // (around + gap), stacks],
        "crystals": [around, along],
        "crystal_mm": [pitch_mm, ring_mm, depth_mm],
        "radius_mm": radius_mm,
        "first_angle_deg": first_deg,
    } | ({"block_pitch_z_mm": (along + 1) * ring_mm} if gap_z else {})
