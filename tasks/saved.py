"""Opens an artifact as an xarray tree, in the form that `store save` writes."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import xarray as xr

from sinoflow.data_specs.saved_arrays import FORMAT
from sinoflow.data_specs.stored_array import StoredArray
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.portable.labels import Arrays, labelled, lazily, tree_of
from sinoflow.pipeline.store.artifact import Artifact, CorruptArtifact
from sinoflow.pipeline.store.upkeep import arrays_in
from sinoflow.tasks.stored_stage import StoredStage

#: A stage's arrays, and the attributes that are its own.
Saved = tuple[Arrays, dict[str, Any]]


def tree_from(stored: StoredStage) -> xr.DataTree:
    """Return the stage's tree. Its large arrays are read from the store when they are needed."""
    artifact = stored.artifact
    if not artifact.is_whole():
        raise CorruptArtifact(artifact.path, "a file is missing or has changed")
    if "stage" not in artifact.attrs:
        raise InputError(f"{artifact.key} is a solver's checkpoint. Name a stage's artifact.")
    forms: dict[str, Callable[[StoredStage], Saved]]
    forms = import_module(f"sinoflow.tasks.{stored.modality}.saved").FORMS
    arrays, own = forms[stored.name](stored) if stored.name in forms else (as_stored(artifact), {})
    # A given image stands for all stages, so it must not lose what any of them warned of.
    warned = [*stored.ancestors()] if stored.name in ("reconstruct", "export") else []
    warnings = (text for each in (*warned[::-1], artifact) for text in each.attrs["warnings"])
    attrs = {
        "format": FORMAT,
        "modality": stored.modality if stored.name in forms else None,
        "stage": stored.name,
        "key": artifact.key,
        "origin": artifact.attrs.get("origin") or {"release": "0.1.0"},
        "position": artifact.attrs.get("position"),
        "warnings": list(dict.fromkeys(warnings)),
        "arrays": list(arrays),
    }
    return tree_of(arrays, {k: v for k, v in (attrs | own).items() if v is not None})


def as_stored(artifact: Artifact) -> Arrays:
    """Return an artifact's arrays as the store has them, each in a group of its own."""
    arrays: Arrays = {}
    for name, about in arrays_in(artifact).items():
        declared = StoredArray(f"{name}/values", about["axes"], None, about["unit"], name)
        values = lazily(partial(artifact.slices, name), about["shape"], about["dtype"])
        arrays |= labelled(declared, values, {})
    return arrays
