"""The [[shapes]] of a phantom."""

from collections.abc import Iterable, Mapping
from typing import Literal

from pydantic import ValidationError, model_validator

from sinoflow.pipeline.errors import InvalidValue
from sinoflow.pipeline.spec.spectrum import MaterialName
from sinoflow.pipeline.table import Positive, Table, Triple
from sinoflow.pipeline.validation import checked_arguments, explained, plain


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

    def __init__(self, /, **values: object) -> None:
        try:
            super().__init__(**plain(values))
        except ValidationError as error:
            raise InvalidValue(f"Shape: {explained(error)}") from error


class CtShape(Shape):
    """A uniform solid of a simulated CT scan. With [spectrum] it may be made of a material."""

    material: MaterialName | None = None
    """It is added to `mu_per_mm`, which counts as water of that attenuation at `energy_kev`."""
    density: float = 1.0
    """Of `material`, relative to its usual one."""
    replaces: MaterialName | None = None
    """The material in which the shape lies, and which is taken away there."""

    @model_validator(mode="before")
    @classmethod
    def _from_plain_shape(cls, shape: object) -> object:
        return shape.model_dump(exclude_unset=True) if type(shape) is Shape else shape


class _Phantom(Table):
    shapes: tuple[Shape, ...]


#: One shape or several, each a Shape or the keys of one.
Shapes = Shape | Iterable[Shape | Mapping[str, object]]


def checked_shapes(shapes: Shapes, caller: str) -> tuple[Shape, ...]:
    """Check the shapes that a Python call was given, as a spec's [[shapes]]."""
    listed = [shapes] if isinstance(shapes, (Shape, Mapping)) else shapes
    return checked_arguments(_Phantom, {"shapes": listed}, caller).shapes
