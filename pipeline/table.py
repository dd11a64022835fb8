"""What every table of a spec has in common."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, model_validator

from sinoflow.pipeline.errors import suggestion

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=1)]
Triple = tuple[float, float, float]


class Table(BaseModel):
    """A frozen table. An unknown key is an error that suggests the nearest known one.

    A validator raises ValueError with the cure; the loader adds the file and the field.
    """

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: object) -> object:
        for key in values if isinstance(values, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'. {suggestion(key, cls.model_fields)}")
        return values
