"""An image as OME-Zarr 0.5, with a pyramid for viewers."""

from dataclasses import asdict
from pathlib import Path

import numpy as np

from sinoflow.pipeline.formats.origin import Origin
from sinoflow.pipeline.grid import Array, Grid

_COARSEST_SIDE = 256


def write_ome_zarr(
    path: Path, image_zyx: Array, grid: Grid, unit: str, origin: Origin | None = None
) -> None:
    """Write a (z, y, x) image, and copies that are each half as fine as the last."""
    import zarr

    group = zarr.open_group(str(path), mode="w", zarr_format=3)
    datasets: list[dict[str, object]] = []
    while True:
        name = str(len(datasets))
        chunks = tuple(map(min, grid.shape, (32, 128, 128)))
        group.create_array(name, data=image_zyx, chunks=chunks, dimension_names=list("zyx"))
        placement = [
            {"type": "scale", "scale": list(grid.voxel_mm[::-1])},
            {"type": "translation", "translation": grid.affine[2::-1, 3].tolist()},
        ]
        datasets.append({"path": name, "coordinateTransformations": placement})
        if max(grid.size) <= _COARSEST_SIDE:
            break
        image_zyx, grid = _halved(image_zyx, grid)
    axes = [{"name": name, "type": "space", "unit": "millimeter"} for name in "zyx"]
    multiscale = {"name": "image", "type": "mean", "axes": axes, "datasets": datasets}
    group.attrs.update({"ome": {"version": "0.5", "multiscales": [multiscale]}, "unit": unit})
    if origin:
        group.attrs["origin"] = asdict(origin)


def _halved(image_zyx: Array, grid: Grid) -> tuple[Array, Grid]:
    """Return the means of pairs along each axis that has a pair. An odd last voxel is dropped."""
    factors = np.minimum(grid.size, 2)
    size = np.array(grid.size) // factors
    voxel_mm = factors * grid.voxel_mm
    centre_mm = [grid.low_edge_mm(axis) for axis in range(3)] + size * voxel_mm / 2
    x, y, z = size * factors
    blocks = image_zyx[:z, :y, :x].reshape(np.stack([size, factors], axis=1)[::-1].ravel())
    return blocks.mean(axis=(1, 3, 5)), Grid(
        *(tuple(triple) for triple in (size, voxel_mm, centre_mm))
    )
