"""The scanners that the studies simulate."""

from sinoflow.pipeline.ct.simulate.phantoms import PHANTOMS

#: For each size: the crystals around a block, and the blocks and radius in mm of ring and insert.
_PET_SIZES = {
    "tiny": (8, (20, 104), (8, 42)),
    "quick": (13, (24, 214), (8, 70)),
    "full": (13, (48, 428), (14, 122)),
}


def clinical(
    channel_mm: float, row_mm: float, views_a_turn: int, **more: object
) -> dict[str, object]:
    """Return a CT `[scanner]` table with the Sensation 16's distances. Pitches are at the axis."""
    enlarged = 1040 / 570
    return {
        "beam": "cone",
        "detector": "curved",
        "source_to_axis_mm": 570,
        "source_to_detector_mm": 1040,
        "channel_mm": channel_mm * enlarged,
        "row_mm": row_mm * enlarged,
        "channel_offset": 0.25,
        "angle_step_deg": 360 / views_a_turn,
    } | more


def phantom(name: str) -> list[dict[str, object]]:
    """Return the `[[shapes]]` tables of a named CT phantom."""
    return [solid.model_dump(mode="json") for solid in PHANTOMS[name]]


def with_insert(
    size: str, rings: int, layers: int = 1, depth_mm: float = 5
) -> dict[str, list[dict[str, object]]]:
    """Return a PET `[scanner]` table: a ring of 4 mm crystals, and a half ring of 2 mm ones.

    The half ring lies below the axis. At the full size, the two are those of Keesing 2009, §6.1.1,
    in the transaxial plane.
    """
    crystals, ring, insert = _PET_SIZES[size]
    step_deg = 180 / insert[0]
    outer = {"blocks": [ring[0], 1], "crystals": [crystals, rings], "crystal_mm": [4, 4, 20]}
    inner = {
        "blocks": [insert[0], 1],
        "crystals": [crystals, 2 * rings],
        "crystal_mm": [2, 2, depth_mm],
        "first_angle_deg": 180 + step_deg / 2,
        "angle_step_deg": step_deg,
        "layers": layers,
    }
    return {"arrays": [outer | {"radius_mm": ring[1]}, inner | {"radius_mm": insert[1]}]}


def insert_radius_mm(size: str) -> float:
    """Return the radius of the insert that `with_insert` gives at this size."""
    _, _, (_, radius_mm) = _PET_SIZES[size]
    return float(radius_mm)


#: The `[scanner]` of the NEMA study at each size: one for mice, and two for people.
NEMA_SCANNERS: dict[str, dict[str, object]] = {
    "tiny": {
        "arrays": [
            {"blocks": [15, 1], "crystals": [8, 26], "crystal_mm": [2, 2.2, 10], "radius_mm": 39}
        ]
    },
    "quick": {
        "arrays": [
            {"blocks": [40, 3], "crystals": [8, 8], "crystal_mm": [6.3, 6.3, 25], "radius_mm": 325}
        ]
    },
    "full": {"preset": "biograph40"},
}
