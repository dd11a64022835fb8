"""An image as OME-Zarr 0.5, with a pyramid for viewers."""

from dataclasses import asdict
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from sinoflow.pipeline.formats.origin import Origin
from sinoflow.pipeline.formats.volume import Box, Volume, Voxels, frames_of
from sinoflow.pipeline.grid import Array, Grid

_COARSEST_SIDE = 256
_CHUNKS = 32, 128, 128


def write_ome_zarr(
    path: Path,
    image_zyx: Voxels | list[Voxels],
    grid: Grid,
    unit: str,
    origin: Origin | None = None,
) -> None:
    """Write a (z, y, x) image or a list of frames, and copies that are ever half as fine."""
    import zarr

    group = zarr.open_group(str(path), mode="w", zarr_format=3)
    datasets: list[dict[str, object]] = []
    frames, timed = frames_of(image_zyx), int(isinstance(image_zyx, list))
    while True:
        name = str(len(datasets))
        chunks = tuple(map(min, grid.shape, _CHUNKS))
        array = zarr.create_array(
            str(path / name),  # by a name within the group, zarr would need hard links
            shape=(len(frames),) * timed + grid.shape,
            dtype="float32",
            chunks=(1,) * timed + chunks,
            dimension_names=list("t" * timed + "zyx"),
        )
        # The image itself is best read in whole slices, and a level of the pyramid in its chunks.
        rows = chunks[1] if datasets else grid.shape[1]
        for z, y in product(range(0, grid.shape[0], chunks[0]), range(0, grid.shape[1], rows)):
            box = slice(z, z + chunks[0]), slice(y, y + rows)
            for n, frame in enumerate(frames):
                array[(n,) * timed + box] = frame[box]
        placement = [
            {"type": "scale", "scale": [1.0] * timed + list(grid.voxel_mm[::-1])},
            {"type": "translation", "translation": [0.0] * timed + grid.affine[2::-1, 3].tolist()},
        ]
        datasets.append({"path": name, "coordinateTransformations": placement})
        if max(grid.size) <= _COARSEST_SIDE:
            break
        stored = (partial(_read, array, (n,) * timed) for n in range(len(frames)))
        halved = [_halved(Volume(grid.shape, read), grid) for read in stored]
        frames, grid = [frame for frame, _ in halved], halved[0][1]
    axes = [{"name": name, "type": "space", "unit": "millimeter"} for name in "zyx"]
    axes = [{"name": "t", "type": "time"}] * timed + axes
    multiscale = {"name": "image", "type": "mean", "axes": axes, "datasets": datasets}
    group.attrs.update({"ome": {"version": "0.5", "multiscales": [multiscale]}, "unit": unit})
    if origin:
        group.attrs["origin"] = asdict(origin)


def _read(array: Any, frame: tuple[int, ...], box: Box) -> Array:
    return np.asarray(array[frame + box])


def _halved(image_zyx: Volume, grid: Grid) -> tuple[Volume, Grid]:
    """Return the means of pairs along each axis that has a pair. An odd last voxel is dropped."""
    factors = np.minimum(grid.size, 2)
    size = np.array(grid.size) // factors
    voxel_mm = factors * grid.voxel_mm
    centre_mm = [grid.low_edge_mm(axis) for axis in range(3)] + size * voxel_mm / 2
    coarse = Grid(*(tuple(triple) for triple in (size, voxel_mm, centre_mm)))

    def read(box: Box) -> Array:
        axes = list(zip(box, factors[::-1].tolist(), strict=True))
        fine = image_zyx[tuple(slice(own.start * n, own.stop * n) for own, n in axes)]
        blocks = fine.reshape([side for own, n in axes for side in (own.stop - own.start, n)])
        return np.asarray(blocks.mean(axis=(1, 3, 5)))

    return Volume(coarse.shape, read), coarse
