"""Settles between `geometry.vectors` and a circle's keys, when settings bring in the other kind."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.spec.protocol import CIRCLE_KEYS
from sinoflow.pipeline.validation import Tables, case_folded

if TYPE_CHECKING:
    from sinoflow.pipeline.formats.layouts import Found

VECTORS = "geometry.vectors"
CIRCLE = frozenset(f"geometry.{key}" for key in CIRCLE_KEYS)


def without_circle(tables: Tables, origin: Path) -> Tables:
    """Return the tables without the keys whose place `geometry.vectors` takes."""
    tables = case_folded(tables, origin)
    if not isinstance(geometry := tables.get("geometry"), dict):
        return tables
    return tables | {"geometry": {k: v for k, v in geometry.items() if k not in CIRCLE_KEYS}}


def on_a_circle(tables: Tables, origin: Path, supplied: set[str]) -> "Found | None":
    """Return the mean circle of the RTK file that the tables name, if the settings need a circle.

    The tables already hold the settings and the protocol, whose dotted keys are `supplied`.
    """
    if not supplied or VECTORS in supplied:
        return None
    tables = case_folded(tables, origin)
    if not isinstance(text := _value(tables, VECTORS), str):
        return None
    from sinoflow.pipeline.formats.layouts.rtk import mean_circle
    from sinoflow.pipeline.formats.rtk import is_geometry, open_geometry

    if not is_geometry((source := Source(text, origin.absolute().parent)).path):
        return None
    if not (names := ", ".join(sorted(_needing_a_circle(tables, source, supplied)))):
        return None
    cure = f"Leave out {names} to use each view's own pose, which calibrate.poses = true refines."
    open_geometry(source)  # a fault of the files is not one of their path
    try:
        circle = mean_circle(source)
    except InputError as error:
        raise InputError(
            f"With {names}, the scan must be near a circle or a helix, and {source.path} is not. "
            f"{cure}"
        ) from error
    note = f"With {names}, {source.path.name} is taken as a circle or a helix. {cure}"
    return replace(circle, notes=[*circle.notes, note])


def _needing_a_circle(tables: Tables, source: Source, supplied: set[str]) -> set[str]:
    """Return the supplied keys that the poses of an RTK file would refuse."""
    from sinoflow.pipeline.ct.reconstruct import ONE_GRID_METHODS

    def among(choices: Mapping[str, tuple[str, ...]]) -> set[str]:
        return {key for key, words in choices.items() if _value(tables, key) in words} & supplied

    keys = (supplied & CIRCLE) | among({"geometry.beam": ("fan",)})
    near = among({"recon.method": ("ifbp", *ONE_GRID_METHODS), "recon.missing": ("estimate",)})
    return keys | near if near and _is_free(source) else keys


def _value(tables: Tables, dotted: str) -> object:
    name, key = dotted.split(".")
    return table.get(key) if isinstance(table := tables.get(name), dict) else None


def _is_free(source: Source) -> bool:
    """Return whether an RTK file's poses are far from any circle or helix."""
    from sinoflow.pipeline.ct.geometry import Geometry
    from sinoflow.pipeline.formats.rtk import open_geometry

    stated, image = open_geometry(source)
    vectors, (channels, rows) = stated.vectors(image), image.size[:2]
    return Geometry.from_vectors(
        "cone" if stated.is_cone else "parallel", vectors, rows, channels
    ).is_free
