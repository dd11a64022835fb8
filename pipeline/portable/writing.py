"""Writes a stage's tree as one zarr, which appears whole and replaces nothing."""

import os
import shutil
import uuid
import warnings
from pathlib import Path

import dask
import xarray as xr

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.homeless import can_write
from sinoflow.pipeline.store.digests import file_digest
from sinoflow.pipeline.store.own_files import files_in


def write_tree(tree: xr.DataTree, path: Path) -> None:
    """Write the tree. What is at the path already must be the same, byte for byte, and stays."""
    taken = InputError(
        f"--out: {path} exists, and sinoflow will not overwrite it. Move it away, or name another."
    )
    if os.path.lexists(path) and not (path / "zarr.json").is_file():
        raise taken
    if not can_write(path.absolute().parent):
        raise InputError(f"--out: cannot write to {path.absolute().parent}. Name another place.")
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}.partial")
    try:
        with warnings.catch_warnings(), dask.config.set(scheduler="threads"):
            # xarray warns when it reads a file without consolidated metadata, and zarr when it
            # writes one with them.
            warnings.filterwarnings("ignore", "Consolidated metadata")
            tree.to_zarr(partial, zarr_format=3, consolidated=True)
        if not os.path.lexists(path):
            partial.rename(path)
        elif _digests(path) != _digests(partial):
            raise taken
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _digests(folder: Path) -> dict[str, bytes]:
    return {name: file_digest(folder / name) for name in files_in(folder)}
