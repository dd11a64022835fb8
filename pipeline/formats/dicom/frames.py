"""The frames of DICOM files, alike whether a file holds one or many (DICOM PS3.3 C.7.6.16)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.dicom.codes import position_coded
from sinoflow.pipeline.formats.limits import MAX_FRAME_PIXELS, MAX_FRAMES, check_size, reading
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.position import Position, position_named

if TYPE_CHECKING:
    from pydicom import Dataset

Place = tuple[Path, int]  # a file, and a frame's index in it


class UnplacedFramesError(InputError):
    """A file has several frames, and does not say where each lies."""


@dataclass(frozen=True)
class Frame:
    """One frame's header. Its own attributes come first, then the shared ones, then the file's."""

    path: Path
    index: int
    levels: tuple["Dataset", ...]

    @property
    def place(self) -> Place:
        """Where the frame's pixels lie."""
        return self.path, self.index

    @property
    def name(self) -> str:
        """The file's name, and the frame's number if the file has several."""
        return self.path.name + f" (frame {self.index + 1})" * (len(self.levels) > 1)

    def get(self, tag: str | int, default: Any = None) -> Any:
        """Return the value of an attribute, by its keyword or its tag, unless it is empty."""
        found = (level[tag] for level in self.levels if tag in level)
        return next((element.value for element in found if not element.is_empty), default)

    def __getitem__(self, keyword: str) -> Any:
        if (value := self.get(keyword)) is None:
            raise InputError(f"{self.path} has no {keyword}. Export the series again, in full.")
        return value

    @property
    def position(self) -> Position | None:
        """How the patient lay. PET images say it in codes (DICOM PS3.3 C.8.4.6)."""
        posture = self.get("PatientOrientationCodeSequence", [{}])[0]
        codes = (
            self.get("PatientGantryRelationshipCodeSequence"),
            posture.get("PatientOrientationModifierCodeSequence"),
        )
        coded = position_coded(
            *(str(items[0].get("CodeValue")) if items else "" for items in codes)
        )
        return position_named(self.get("PatientPosition")) or coded


def frames_in(path: Path) -> list[Frame]:
    """Return the header of each frame of a file."""
    import pydicom

    with reading(path, "DICOM"):
        item = pydicom.dcmread(path, stop_before_pixels=True, force=True)
        count = int(item.get("NumberOfFrames") or 1)
        check_size(path, [count], MAX_FRAMES, "frames")
        own = item.get("PerFrameFunctionalGroupsSequence") or []
        shared = [
            x for group in item.get("SharedFunctionalGroupsSequence") or [] for x in _levels(group)
        ]
        if count == 1 and not own:
            return [Frame(path, 0, (*shared, item))]
        if len(own) != count:
            raise UnplacedFramesError(
                f"{path} has {count:,} frames, and says where {len(own):,} of them lie. Export it "
                "as an enhanced image, or as single frames."
            )
        return [Frame(path, n, (*_levels(group), *shared, item)) for n, group in enumerate(own)]


def _levels(group: "Dataset") -> list["Dataset"]:
    """Return a functional group, and the one item of each of its macros."""
    return [group, *(macro.value[0] for macro in group if macro.VR == "SQ" and macro.value)]


def stored_pixels(places: Sequence[Place]) -> Iterator[Array]:
    """Yield the stored values of these frames. Of a file with many, only those are decoded."""
    from pydicom import dcmread, uid
    from pydicom.pixels import iter_pixels

    from sinoflow.pipeline.formats.dicom.codecs import plugin_for

    for path, group in groupby(places, key=lambda place: place[0]):
        indices = [index for _, index in group]
        with reading(path, "DICOM"):
            item = dcmread(path, force=True, defer_size="4 MB")
            check_size(path, (item.Rows, item.Columns), MAX_FRAME_PIXELS, "pixels a frame")
            if item.get("SamplesPerPixel", 1) != 1:
                raise InputError(f"{path} is in colour. Export the scanner's grey values.")
            syntax = item.file_meta.setdefault(
                "TransferSyntaxUID", uid.ImplicitVRLittleEndian
            ).value
            # From a path pydicom reads single frames, but it needs a preamble and cannot inflate.
            is_long = int(item.get("NumberOfFrames") or 1) > 1
            source = path if is_long and item.preamble and not syntax.is_deflated else item
            yield from iter_pixels(source, indices=indices, decoding_plugin=plugin_for(syntax))
