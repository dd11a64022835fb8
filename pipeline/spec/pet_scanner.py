"""The [scanner] table of a PET scan."""

import tomllib
from importlib import resources
from typing import Literal, Self

from pydantic import model_validator

from sinoflow.pipeline.errors import suggestion
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.table import Count, NonNegative, Positive, Table, Triple

LSO_PER_MM = 0.087

Kind = Literal["II", "IS", "SS"]


class BlockArray(Table):
    """Flat blocks of crystals on a circle or an arc about z."""

    name: str = ""
    blocks: tuple[Count, Count]
    """Around, along z."""
    crystals: tuple[Count, Count]
    """In a block: around, along z."""
    crystal_mm: tuple[Positive, Positive, Positive]
    """Pitch around, pitch along z, depth."""
    radius_mm: Positive
    """To the centre of a block's front face."""
    block_pitch_z_mm: Positive | None = None
    """By default the blocks touch."""
    first_angle_deg: float = 0
    """Of the first block's centre, from +x toward +y."""
    angle_step_deg: Positive | None = None
    """By default the blocks fill the circle."""
    centre_mm: Triple = (0, 0, 0)
    layers: Count = 1
    """Equal depth-of-interaction layers, front first."""
    mu_per_mm: Positive = LSO_PER_MM
    """The crystals' attenuation at 511 keV. The default is LSO."""
    housing_mm: tuple[NonNegative, NonNegative] = (0, 0)
    """The insert: the thickness of a plate in front of each block, and of one behind it."""
    housing_mu_per_mm: Positive = 0.0226
    """The plates' attenuation at 511 keV. The default is aluminium."""

    @property
    def step_deg(self) -> float:
        """The angle from one block to the next. By default the blocks fill a ring."""
        return self.angle_step_deg or 360 / self.blocks[0]

    @property
    def step_z_mm(self) -> float:
        """The distance from one ring of blocks to the next. By default they touch."""
        return self.block_pitch_z_mm or self.crystals[1] * self.crystal_mm[1]


class Pose(Table):
    """Where the insert is, relative to its description: turned about its centre, then shifted."""

    shift_mm: Triple = (0, 0, 0)
    rotation_deg: Triple = (0, 0, 0)
    """About the fixed x, then y, then z axis, each by the right-hand rule."""


class ScannerSpec(Table):
    """One of `preset`, `arrays` and `table`. A second array is the insert."""

    preset: str | None = None
    arrays: tuple[BlockArray, ...] = ()
    table: Source | None = None
    """A text file with the position of every crystal."""
    crystal_mm: tuple[Positive, Positive, Positive] | None = None
    """For a table that gives no sizes: pitch around, pitch along z, depth."""
    positions: Literal["centre", "front"] = "centre"
    """Whether a table gives each crystal's centre or that of its front face."""
    mu_per_mm: Positive = LSO_PER_MM
    """For a table: the crystals' attenuation at 511 keV."""
    pose: Pose = Pose()

    @model_validator(mode="after")
    def _one_description(self) -> Self:
        if sum(map(bool, (self.preset, self.arrays, self.table))) != 1:
            raise ValueError("give exactly one of preset, [[scanner.arrays]] and table.")
        if self.preset and self.preset not in presets():
            raise ValueError(
                f"no preset is named '{self.preset}'. {suggestion(self.preset, presets())}"
            )
        if len(self.arrays) > 2:
            raise ValueError("give at most two arrays: the scanner, then the insert.")
        if self.pose != Pose() and len(self.block_arrays) == 1:
            raise ValueError("pose moves the insert, and there is none. Use the array's centre_mm.")
        return self

    @property
    def block_arrays(self) -> tuple[BlockArray, ...]:
        """The arrays of blocks: those of the preset, or else those that were given."""
        if not self.preset:
            return self.arrays
        text = (
            resources.files("sinoflow.data_specs") / "scanners" / f"{self.preset}.toml"
        ).read_text(encoding="utf-8")
        return tuple(BlockArray(**array) for array in tomllib.loads(text)["arrays"])


def presets() -> list[str]:
    """Return the names of the scanners that come with sinoflow."""
    files = (resources.files("sinoflow.data_specs") / "scanners").iterdir()
    return sorted(file.name.removesuffix(".toml") for file in files if file.name.endswith(".toml"))
