"""The scans and grids that `sinoflow bench` times."""

import numpy as np

from pipeline.ct.geometry import Geometry
from pipeline.grid import Grid


def sensation16(turns: int, rows: int = 16, feed_mm_per_turn: float = 24) -> Geometry:
    """The clinical scanner of Keesing 2009, §3.4."""
    turned = np.arange(1160 * turns) / 1160
    return Geometry(
        "cone" if rows > 1 else "fan",
        360 * turned,
        rows,
        672,
        channel_mm=1.4083,
        row_mm=2.737 if rows > 1 else 1.0,
        source_to_axis_mm=570,
        source_to_detector_mm=1040,
        detector="curved",
        channel_offset=-1.25,
        z_mm=feed_mm_per_turn * (turned - turns / 2),
    )


WORKLOADS: dict[str, tuple[Geometry, Grid]] = {
    "helical": (sensation16(turns=16), Grid((512, 512, 224), (1, 1, 2))),
    "cone": (
        Geometry("cone", np.arange(180) * 2.0, 256, 256, 2, 2, 700, 1400),
        Grid((256, 256, 256), (1, 1, 1)),
    ),
    "fan2d": (sensation16(turns=1, rows=1, feed_mm_per_turn=0), Grid((512, 512, 1), (1, 1, 1))),
    "parallel": (
        Geometry("parallel", np.arange(360) / 2, 16, 512, 1, 1),
        Grid((512, 512, 16), (1, 1, 1)),
    ),
}
