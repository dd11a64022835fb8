"""The [output] table."""

from typing import Literal

from sinoflow.pipeline.table import Positive, Table


class Output(Table):
    """What is written beside image.nii."""

    formats: tuple[Literal["ome-zarr", "tiff", "dicom"], ...] = ()
    """Further copies of the image."""
    hu: bool = False
    """CT: also write image-hu.nii, and give the further copies in Hounsfield units."""
    water_per_mm: Positive = 0.02
    """CT: the attenuation that is 0 HU."""
