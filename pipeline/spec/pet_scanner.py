"""The [scanner] table of a PET scan."""

import tomllib
from importlib import resources
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, WithJsonSchema, model_validator

from sinoflow.pipeline.errors import suggestion
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.table import Count, NonNegative, Positive, Table, Triple

LSO_PER_MM = 0.087

#: The letter of each array in the name of a type of coincidence.
ARRAY_LETTERS = "SIJKLMNOPQRTUVWXYZABCDEFGH"


def _checked_kind(kind: str) -> str:
    if len(kind) != 2 or not set(kind) <= set(ARRAY_LETTERS):
        raise ValueError(
            f"'{kind}' is no type of coincidence. Give 'II', 'IS' or 'SS', or with further arrays "
            "'JS', 'JI', 'JJ' and so on."
        )
    if ARRAY_LETTERS.index(kind[0]) < ARRAY_LETTERS.index(kind[1]):
        raise ValueError(f"the later array's letter comes first. Write '{kind}' as '{kind[::-1]}'.")
    return kind


_KINDS = [
    {"enum": ["II", "IS", "SS"], "type": "string"},
    {"pattern": "^[A-Z]{2}$", "type": "string"},
]
Kind = Annotated[str, AfterValidator(_checked_kind), WithJsonSchema({"anyOf": _KINDS})]
ByLayer = Annotated[tuple[Positive, ...], Field(min_length=1)]


class Pose(Table):
    """Where an array is, relative to its description: turned about its centre, then shifted."""

    shift_mm: Triple = (0, 0, 0)
    rotation_deg: Triple = (0, 0, 0)
    """About the fixed x, then y, then z axis, each by the right-hand rule."""


class BlockArray(Table):
    """Flat blocks of crystals on a circle or an arc about z, or side by side in flat panels."""

    name: str = ""
    blocks: tuple[Count, Count]
    """Around, along z."""
    crystals: tuple[Count, Count]
    """In a block: around, along z."""
    crystal_mm: tuple[Positive, Positive, Positive]
    """Pitch around, pitch along z, depth."""
    radius_mm: Positive
    """To the centre of a block's front face, or of a panel's."""
    panels: Count | None = None
    """The blocks around form this many flat panels, to which the radius and the angles refer."""
    block_pitch_mm: Positive | None = None
    """From block to block across a panel. By default they touch."""
    block_pitch_z_mm: Positive | None = None
    """By default the blocks touch."""
    first_angle_deg: float = 0
    """Of the first block's centre, from +x toward +y."""
    angle_step_deg: Positive | None = None
    """By default the blocks fill the circle."""
    centre_mm: Triple = (0, 0, 0)
    pose: Pose = Pose()
    """Any array but the first: how it is turned and shifted from the place described here."""
    layers: Count = 1
    """Equal depth-of-interaction layers, front first."""
    layers_mm: ByLayer | None = None
    """In place of layers: the depth of each, front first. They add up to the crystal's depth."""
    mu_per_mm: Positive | ByLayer = LSO_PER_MM
    """The crystals' attenuation at 511 keV, or that of each layer. The default is LSO."""
    housing_mm: tuple[NonNegative, NonNegative] = (0, 0)
    """Any array but the first: the thickness of a plate before each block, and of one behind."""
    housing_mu_per_mm: Positive = 0.0226
    """The plates' attenuation at 511 keV. The default is aluminium."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.layers_mm and self.layers not in (1, len(self.layers_mm)):
            raise ValueError("layers and layers_mm disagree. Remove layers.")
        if abs(sum(self.depths_mm) - self.crystal_mm[2]) > 1e-6:
            raise ValueError(
                f"layers_mm add up to {sum(self.depths_mm):g} mm, but the depth in crystal_mm is "
                f"{self.crystal_mm[2]:g}. Give that as the depth of all layers together."
            )
        if len(self.layer_mu_per_mm) != len(self.depths_mm):
            raise ValueError(
                f"mu_per_mm has {len(self.layer_mu_per_mm)} values for {len(self.depths_mm)} "
                "layers. Give one number, or one for each layer."
            )
        if self.blocks[0] % self.sides:
            raise ValueError(
                f"{self.blocks[0]} blocks around do not make {self.panels} equal panels. In "
                "blocks, count those of all panels together."
            )
        if self.block_pitch_mm and not self.panels:
            raise ValueError("block_pitch_mm spaces the blocks of a panel. Set panels too.")
        return self

    @property
    def depths_mm(self) -> tuple[float, ...]:
        """The depth of each layer, front first."""
        return self.layers_mm or (self.crystal_mm[2] / self.layers,) * self.layers

    @property
    def layer_mu_per_mm(self) -> tuple[float, ...]:
        """The attenuation of each layer, front first."""
        mu = self.mu_per_mm
        return mu if isinstance(mu, tuple) else (mu,) * len(self.depths_mm)

    @property
    def sides(self) -> int:
        """The number of directions in which blocks face: one for each panel, or for each block."""
        return self.panels or self.blocks[0]

    @property
    def step_deg(self) -> float:
        """The angle from one block or panel to the next. By default they fill a ring."""
        return self.angle_step_deg or 360 / self.sides

    @property
    def step_mm(self) -> float:
        """The distance from one block of a panel to the next. By default they touch."""
        return self.block_pitch_mm or self.crystals[0] * self.crystal_mm[0]

    @property
    def step_z_mm(self) -> float:
        """The distance from one ring of blocks to the next. By default they touch."""
        return self.block_pitch_z_mm or self.crystals[1] * self.crystal_mm[1]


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
    mu_per_mm: Positive | ByLayer = LSO_PER_MM
    """For a table: the crystals' attenuation at 511 keV, or that of each layer."""
    split: bool = False
    """For a table: make an array of each set of crystals that repeat along z in the same way."""
    pose: Pose = Pose()
    """Of the insert."""
    insert_map: Source | None = None
    """The insert's measured attenuation in 1/mm at 511 keV, in place of its housing_mm. It shows
    the insert where it is described, and moves with `pose`."""
    fit_attenuation: bool = False
    """Fit the attenuation by each further array's crystals and housing to [normalisation]."""
    merge: tuple[Count, Count] | None = None
    """How many of the first array's crystals, around and along z, are one in the sinograms. List
    mode chooses it for a large scanner, and still projects each event between its own crystals."""

    @model_validator(mode="after")
    def _one_description(self) -> Self:
        if sum(map(bool, (self.preset, self.arrays, self.table))) != 1:
            raise ValueError("give exactly one of preset, [[scanner.arrays]] and table.")
        if self.preset and self.preset not in presets():
            raise ValueError(
                f"no preset is named '{self.preset}'. {suggestion(self.preset, presets())}"
            )
        arrays = self.block_arrays
        if len(arrays) > len(ARRAY_LETTERS):
            raise ValueError(
                f"give at most {len(ARRAY_LETTERS)} arrays, as each is named by a letter. One "
                "array can hold many panels."
            )
        if arrays and arrays[0].pose != Pose():
            raise ValueError("the first array sets the frame, and has no pose. Use its centre_mm.")
        if self.split and not self.table:
            raise ValueError("split divides a table of crystals, and there is none. Remove it.")
        if self.insert_map and len(self.arrays) > 1 and any(self.arrays[1].housing_mm):
            raise ValueError("insert_map holds the housing. Remove the insert's housing_mm.")
        if self.pose != Pose() and len(self.block_arrays) == 1:
            raise ValueError("pose moves the insert, and there is none. Use the array's centre_mm.")
        return self

    @property
    def block_arrays(self) -> tuple[BlockArray, ...]:
        """The arrays of blocks: those of the preset, or else those that were given."""
        if not self.preset:
            return self.arrays
        return tuple(BlockArray(**array) for array in _preset_tables(self.preset)["arrays"])

    @property
    def preset_data(self) -> dict[str, Any]:
        """The keys of [data] that the preset states, such as tof_fwhm_ps. Without one, none."""
        return dict(_preset_tables(self.preset).get("data", {})) if self.preset else {}


def _preset_tables(name: str) -> dict[str, Any]:
    file = resources.files("sinoflow.data_specs") / "scanners" / f"{name}.toml"
    return tomllib.loads(file.read_text(encoding="utf-8"))


def presets() -> list[str]:
    """Return the names of the scanners that come with sinoflow."""
    files = (resources.files("sinoflow.data_specs") / "scanners").iterdir()
    return sorted(file.name.removesuffix(".toml") for file in files if file.name.endswith(".toml"))
