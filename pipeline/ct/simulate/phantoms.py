"""These analytic phantoms are at most 240 mm wide. Each has a 10 mm, 20 HU lesion at LESION_MM."""

from typing import Literal

from sinoflow.pipeline.spec.shapes import Shape
from sinoflow.pipeline.table import Triple

WATER_PER_MM = 0.02
LESION_MM = (14.0, -22.0, 0.0)
LONG_MM = 2000.0


def solid(
    kind: Literal["ellipsoid", "cylinder", "box"],
    size_mm: Triple,
    centre_mm: Triple,
    hu: float,
    rotation_deg: float = 0,
) -> Shape:
    """Return a shape that adds `hu` Hounsfield units to what is there."""
    mu_per_mm = WATER_PER_MM * hu / 1000
    return Shape(
        shape=kind,
        size_mm=size_mm,
        centre_mm=centre_mm,
        mu_per_mm=mu_per_mm,
        rotation_deg=rotation_deg,
    )


_LESION = solid("ellipsoid", (10, 10, 10), LESION_MM, 20)

PHANTOMS: dict[str, tuple[Shape, ...]] = {
    "chest": (
        solid("cylinder", (236, 170, LONG_MM), (2, -3, 0), 1000),
        solid("ellipsoid", (66, 104, 150), (-62, 6, 20), -750, -12),
        solid("ellipsoid", (58, 92, 130), (70, 6, 25), -750, 15),
        solid("ellipsoid", (44, 50, 60), (2, 24, 0), 50),
        solid("cylinder", (28, 24, LONG_MM), (0, -60, 0), 700),
        solid("cylinder", (10, 10, LONG_MM), (0, -60, 0), -650),
        solid("box", (24, 8, 14), (0, 68, 3), 600),
        solid("ellipsoid", (8, 8, 8), (-66, 20, 1), 750),
        _LESION,
    ),
    "head": (
        solid("ellipsoid", (150, 190, 200), (-3, 4, 0), 1900, 6),
        solid("ellipsoid", (138, 176, 186), (-3, 3, 0), -870, 6),
        solid("ellipsoid", (16, 56, 40), (-18, 16, 4), -30, 20),
        solid("ellipsoid", (14, 44, 36), (16, 22, 4), -30, -14),
        solid("ellipsoid", (20, 12, 16), (-6, 72, -2), -1030),
        solid("ellipsoid", (4, 4, 4), (-34, -40, 1), 500),
        _LESION,
    ),
    "machined": (
        solid("box", (150, 110, LONG_MM), (4, -2, 0), 1100, 17),
        solid("box", (40, 16, 12), (-30, 14, 2), 2200, 40),
        *(
            solid("cylinder", (d, d, LONG_MM), (x, 24, 0), -1100)
            for d, x in ((14, 16), (8, 34), (4, 48))
        ),
        solid("box", (3, 36, LONG_MM), (-34, -30, 0), -1100, 17),
        _LESION,
    ),
}
