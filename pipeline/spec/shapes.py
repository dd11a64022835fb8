"""The [[shapes]] of a phantom."""

from typing import Literal

from pipeline.spec.table import Positive, Table, Triple


class Shape(Table):
    """A uniform solid. Where shapes overlap their values add, so a negative one carves."""

    shape: Literal["ellipsoid", "cylinder", "box"]
    """A cylinder's axis is z."""
    size_mm: tuple[Positive, Positive, Positive]
    """The full extents along x, y, z, before the rotation."""
    centre_mm: Triple = (0, 0, 0)
    rotation_deg: float = 0
    """About z, from +x toward +y."""
    mu_per_mm: float = 0
    """Attenuation; for PET at 511 keV."""
    bq_per_ml: float = 0
    """Activity, for PET."""
