"""RTK's geometry file, which has nine parameters for each view, and the poses that they give.

RTK's frame is IEC 61217's fixed one, in which ours is (−x, z, y). The detector's pitch and origin
are not in that file, but in the MetaImage of the projections.
"""

from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats import metaimage
from sinoflow.pipeline.formats.decoding import open_text, read_text
from sinoflow.pipeline.formats.folders import visible
from sinoflow.pipeline.formats.limits import reading
from sinoflow.pipeline.formats.metaimage import MetaImage
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.tables import to_number
from sinoflow.pipeline.grid import Array

TO_AXIS, TO_DETECTOR = "SourceToIsocenterDistance", "SourceToDetectorDistance"
RADIUS = "RadiusCylindricalDetector"
_FORMER_NAMES = {"angle": "gantryangle"}


@dataclass(frozen=True)
class Parameters:
    """Each parameter's value at each projection, by its name in lower case."""

    file: Path
    views: list[dict[str, float]]

    @classmethod
    def read(cls, file: Path) -> "Parameters":
        """Read the parameters. As in RTK, each keeps its value until it is stated again."""
        with reading(file, "RTK's geometry"):
            root = ElementTree.fromstring(read_text(file).lstrip())
        if {k.lower(): v for k, v in root.attrib.items()}.get("version") not in ("2", "3"):
            raise InputError(f"{file} is not of version 2 or 3. Save it again with a current RTK.")
        now: dict[str, float] = {}
        views = []
        for part in root:
            is_view = part.tag.lower() == "projection"
            for entry in part if is_view else [part]:
                name = entry.tag.lower()
                now[_FORMER_NAMES.get(name, name)] = to_number(entry.text or "")
            views += [dict(now)] * is_view
        if len(views) < 2:
            raise InputError(
                f"{file} lists {len(views)} projections. Give the whole scan's geometry."
            )
        return cls(file, views)

    def __getitem__(self, name: str) -> Array:
        values = np.array([view.get(name.lower(), 0.0) for view in self.views])
        if not np.isfinite(values).all():
            raise InputError(f"{self.file}: a {name} is not a number. Write it as in 1234.5.")
        return (values + 180) % 360 - 180 if name.endswith("PlaneAngle") else values

    @property
    def is_cone(self) -> bool:
        """Whether the rays diverge. RTK marks parallel ones by a distance of 0 to the detector."""
        return bool(self[TO_DETECTOR].any())

    @property
    def is_curved(self) -> bool:
        """Whether the detector is a part of a cylinder."""
        return self.is_cone and bool(self[RADIUS][0])

    def projections(self, named: Path | None = None) -> MetaImage | None:
        """Return the named MetaImage, or the one beside the file that has a frame for each view.

        It is None if no MetaImage at all lies there.
        """
        with reading(named or self.file.parent, "a MetaImage"):
            images = [MetaImage.open(named)] if named else _images_beside(self.file)
            fitting = [image for image in images if image.size[2:] == (len(self.views),)]
        if len(fitting) != 1 and images:
            names = [image.header.path.name for image in (fitting or images)[:6]]
            raise InputError(
                f"{self.file} lists {len(self.views)} projections, and {len(fitting)} of "
                f"{', '.join(names)} have as many. Name the MetaImage of its projections, beside "
                f'it: as the scan, or in geometry.vectors as in "{self.file.name}:/{names[0]}".'
            )
        return fitting[0] if fitting else None

    def vectors(self, image: MetaImage) -> Array:
        """Return the (view, 12) vectors in mm, of frames whose indices grow along u and v."""
        from scipy.spatial.transform import Rotation

        if self.is_curved:
            raise InputError(
                f"{self.file} has a {RADIUS}, but vectors describe a flat detector. Use the keys "
                "that `sinoflow init` writes for it."
            )
        if self.is_cone and not self[TO_DETECTOR].all():
            raise InputError(
                f"{self.file}: {TO_DETECTOR} is 0 in only some projections. State it for all."
            )
        (u_mm, v_mm), (channel_mm, row_mm) = middle_mm(image), image.pitch_mm
        turned_mm = np.zeros((len(self.views), 4, 3))  # in the frame that turns with the detector
        source_mm = np.c_[self["SourceOffsetX"], self["SourceOffsetY"], self[TO_AXIS]]
        turned_mm[:, 0] = source_mm if self.is_cone else (0, 0, -1)
        turned_mm[:, 1, 0] = self["ProjectionOffsetX"] + u_mm
        turned_mm[:, 1, 1] = self["ProjectionOffsetY"] + v_mm
        turned_mm[:, 1, 2] = (self[TO_AXIS] - self[TO_DETECTOR]) * self.is_cone
        turned_mm[:, 2, 0], turned_mm[:, 3, 1] = channel_mm, row_mm
        angles_deg = np.c_[self["GantryAngle"], self["OutOfPlaneAngle"], self["InPlaneAngle"]]
        turns = Rotation.from_euler("YXZ", angles_deg, degrees=True).as_matrix()
        fixed_mm = turned_mm @ turns.transpose(0, 2, 1)
        return np.asarray(fixed_mm[:, :, [0, 2, 1]] * (-1, 1, 1)).reshape(-1, 12)


def is_geometry(file: Path) -> bool:
    """Return whether a path is a geometry file of RTK's."""
    if file.suffix.lower() != ".xml" or not file.is_file():
        return False
    with reading(file, "RTK's geometry"), open_text(file) as stream:
        return "<rtkthreedcirculargeometry" in stream.read(4096).lower()


def open_geometry(source: Source) -> tuple[Parameters, MetaImage]:
    """Return the parameters and the projections of "geometry.xml" or "geometry.xml:/a.mha"."""
    stated = Parameters.read(source.path)
    named = source.path.parent / source.inner[1:] if source.inner else None
    if not (image := stated.projections(named)):
        raise InputError(
            f"{source} has no MetaImage beside it, which gives the detector's pitch and origin. "
            "Put the projections there, as .mha or .mhd."
        )
    return stated, image


def middle_mm(image: MetaImage) -> Array:
    """Return where the middle of the frames lies along u and v."""
    if not image.is_upright or image.pitch_mm.min() <= 0:
        raise InputError(
            f"{image.header.path} is turned, or has no spacing. Save it with its axes along u and "
            "v."
        )
    first_mm = image.numbers(("Offset", "Position", "Origin"), np.zeros(3))[:2]
    half_mm = np.diag(image.turn)[:2] * image.pitch_mm * (np.array(image.size[:2]) - 1) / 2
    return np.asarray(first_mm + half_mm)


def _images_beside(file: Path) -> list[MetaImage]:
    """Return the MetaImages that can be opened. If none can, raise the error of the last."""
    images, failure = [], None
    for path in visible(file.parent):
        if path.suffix.lower() in metaimage.SUFFIXES:
            try:
                images.append(MetaImage.open(path))
            except InputError as error:
                failure = error
    if failure and not images:
        raise failure
    return images
