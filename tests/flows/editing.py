"""Edits saved stages as a user of xarray would, and gives them back."""

import warnings
from pathlib import Path

import numpy as np
import xarray as xr

from sinoflow import flows
from sinoflow.pipeline.formats.nifti import read_nifti


def image_of(run):
    return read_nifti(run.image)[0]


def written(tree, name="given.zarr"):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        tree.to_zarr(name, mode="w")
    return Path(name).absolute()


def loaded(run, stage):
    return flows.open_stage(stage, result=run).load().copy(deep=True)


def with_given(scan, stage, tree, *settings, **choices):
    file = tree if isinstance(tree, Path) else written(tree)
    return flows.run(scan, settings=[*settings, f"given.{stage}={file}"], **choices)


def bare(tree):
    """The values and the axes' names alone, as in a file that a user made from nothing."""
    groups = {
        node.path: xr.Dataset({n: (a.dims, a.values) for n, a in node.data_vars.items()})
        for node in tree.subtree
    }
    return xr.DataTree.from_dict(groups)


def turned(tree):
    """Each array with its axes in the opposite order, and each numbered axis reversed."""

    def turn(data):
        return data.transpose().isel({axis: slice(None, None, -1) for axis in data.indexes})

    turned = xr.DataTree.from_dict({node.path: turn(node.to_dataset()) for node in tree.subtree})
    turned.attrs = tree.attrs
    return turned


def assert_labelled(path, stage):
    """A saved stage opens without a warning, with units, and but for `lut` with coordinates."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tree = xr.open_datatree(path)
    arrays = [array for node in tree.subtree for array in node.data_vars.values()]
    assert arrays and tree.attrs["stage"] == stage
    for array in arrays:
        assert array.attrs["units"] and not np.isnan(array.values).any()
        assert stage == "lut" or set(array.dims) <= set(array.coords)
