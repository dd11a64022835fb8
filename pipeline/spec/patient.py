"""The [patient] table."""

from pydantic import field_validator

from sinoflow.pipeline.position import Position
from sinoflow.pipeline.table import Table


class Patient(Table):
    """The patient. The voxels lie in the scanner's frame whatever it says."""

    position: Position | None = None
    """As DICOM names it: head or feet first, then supine, prone or on a side. By default that which
    the scan's files state, or its CT, or else "HFS"."""

    @field_validator("position", mode="before")
    @classmethod
    def _in_any_case(cls, position: object) -> object:
        return position.strip().upper() if isinstance(position, str) else position

    @property
    def lying(self) -> Position:
        """The position, or the usual one if none is known."""
        return self.position or "HFS"
