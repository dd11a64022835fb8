"""The files that a run leaves in --out."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sinoflow.flows.output.delivery import top_of
from sinoflow.flows.records import RECORD
from sinoflow.pipeline.formats.origin import Origin
from sinoflow.pipeline.formats.writers import NAMES
from sinoflow.pipeline.spec.output import Output
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.pipeline.store.own_files import files_in
from sinoflow.pipeline.store.store import Store
from sinoflow.tasks.exporting import CURVES, SECTIONS, SUV, VECTORS, rewrite_images

if TYPE_CHECKING:
    from sinoflow.pipeline.spec.ct import CtScan
    from sinoflow.pipeline.spec.pet import PetScan

REPORT = "report.html"
_SINGLE = "image.nii", "image-hu.nii", SUV, CURVES, NAMES["tiff"], REPORT
# The results that are folders, and the names that our writers give to the files in them.
_FOLDERS = {
    NAMES["dicom"]: re.compile(r"slice-(?P<slice>\d{5,})\.dcm"),
    NAMES["ome-zarr"]: re.compile(r"(\d+/)?(zarr\.json|\.zarray|\.zgroup)|\d+/c(/\d+)+"),
}


def present_results(out: Path, slices: int | None = None) -> list[str]:
    """Return the files in a folder that are named like results, whoever wrote them.

    run.json is left out. With `slices`, so are the DICOM files beyond that number.
    """
    names = [name for name in _SINGLE if (out / name).is_file()]
    for folder, pattern in _FOLDERS.items():
        for name in files_in(out / folder):
            found = pattern.fullmatch(name)
            if found and (not slices or int(found.groupdict().get("slice", 0)) <= slices):
                names.append(f"{folder}/{name}")
    return names


def expected_names(out: Path, spec: "CtScan | PetScan") -> list[str]:
    """Return the names that a whole run will write, as far as they are known before it starts."""
    output, slices, tops = (
        spec.output,
        spec.image.size and spec.image.size[2],
        ["image.nii", REPORT],
    )
    if spec.modality == "ct":
        tops += ["image-hu.nii"] * output.hu + [VECTORS] * (spec.calibrate.poses is True)
    else:
        tops += [SUV] * bool(spec.patient.injected_mbq) + [CURVES] * bool(spec.data.series)
        slices = None if spec.data.series else slices
    tops += [NAMES[name] for name in output.formats]
    firsts = {NAMES["dicom"]: "/slice-00001.dcm", NAMES["ome-zarr"]: "/zarr.json"}
    present = [name for name in present_results(out, slices) if top_of(name) in tops]
    return [*(top + firsts.get(top, "") for top in tops), *present, RECORD]


@contextmanager
def images_of(export: Artifact, record: Mapping[str, Any]) -> Iterator[dict[str, Path]]:
    """Yield a run's image files by name.

    Scans with the same data share an artifact. If another one computed it, the files are written
    again, so that they name this scan.
    """
    origin = Origin(record["scan"], record["version"], record["run"])
    if export.attrs["origin"] == asdict(origin):
        yield {name: export.files / name for name in export.file_names if name != SECTIONS}
        return
    with Store(Path(record["store"])).scratch_files(export.key) as folder:
        rewrite_images(export, folder, Output(**record["spec"]["output"]), origin)
        yield {name: folder / name for name in files_in(folder)}
