"""PET files that sinoflow cannot read. They are refused by name, and never taken for CT."""

import re
from pathlib import Path

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats import hdf5
from sinoflow.pipeline.formats.dicom.frames import frames_in
from sinoflow.pipeline.formats.folders import IMAGE_SUFFIXES, head_of, is_dicom, is_zarr, visible
from sinoflow.pipeline.formats.interfile.reading import header_at
from sinoflow.pipeline.formats.listmode import gate

_LIST_MODE = "Give the scan's list mode, in a format that docs/formats.md lists."
_TABLE = "Save the events as HDF5 or CSV, with columns crystal_a, crystal_b and time_ms."
_MOST_LOOKED_AT = 50  # of a folder's files


def describe(path: Path) -> None:
    """Raise an InputError if the path holds PET data, and else return None."""
    if is_zarr(path):
        return
    if path.name.lower().endswith((".nii", ".nii.gz")):
        raise InputError(f"{path} is an image. Name a scan's projections or its list mode.")
    files = [file for file in (visible(path) if path.is_dir() else [path]) if file.is_file()]
    others = [file for file in files if file.suffix.lower() not in IMAGE_SUFFIXES]
    if len(files) - len(others) > _MOST_LOOKED_AT:
        return  # so many pictures are projections
    for file in others[:_MOST_LOOKED_AT]:
        if found := _kind_of(file):
            raise InputError(f"{file} is {found}")


def _kind_of(file: Path) -> str | None:
    """Return what a PET file is and what to do about it, or None if it is none."""
    head, name = head_of(file, 8192), file.name.lower()
    if gate.matches(file):
        return (
            "GATE's output, with no prompt coincidences. Name their file, or have GATE save them."
        )
    if re.search(r"(coincidences|delay\w*)(_\d+)?\.(dat|txt|bin)$", name):
        return "GATE's text or binary output, which is not read. Have GATE write ROOT or .npy."
    if head.startswith(b"MATRIX7"):
        return f"a PET sinogram or image in ECAT 7. {_LIST_MODE}"
    if name.endswith(".ptd"):
        return "Siemens PET raw data. Unpack it to a list-mode file and its header, and name that."
    if is_dicom(file):
        is_pet = frames_in(file)[0].get("Modality") == "PT"
        return f"a PET image, or PET raw data wrapped in DICOM. {_LIST_MODE}" if is_pet else None
    if hdf5.is_hdf5(file):
        with hdf5.open_file(file) as opened:
            is_ge = "HeaderData/SystemGeometry" in opened
        return f"GE's PET raw data (RDF), which is not read. {_TABLE}" if is_ge else None
    if head.startswith((b"PK", b"\x93NUMPY")) and b"crystal_a" in head:
        return f"PET events in a NumPy file. {_TABLE}"
    if header := header_at(file):
        what = "SPECT data" if "direction of rotation" in header else "an image"
        return f"{what} in Interfile. Name a PET scan's sinogram or its list mode."
    return None
