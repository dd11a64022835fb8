"""This study reconstructs truncated helical data and a long object (Keesing 2009, §4.3)."""

import numpy as np
from scipy.ndimage import binary_erosion, gaussian_filter

from sinoflow.flows.studies.lab import Lab, rms
from sinoflow.flows.studies.scanners import clinical, phantom
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.quality.measures import sphere

WINDOW = 0.0, 0.035
# The whole field's width. Once truncated, it holds the chest's depth but not its width (§4.2).
FIELD_MM = 300
METHODS: dict[str, dict[str, str]] = {"Method 1": {}, "Method 2": {"missing": "estimate"}}


def study(lab: Lab) -> None:
    """Compare Method 1, which uses the measured rays, with Method 2, which estimates the rest.

    As in §4.3, the scan has 8 rows at a pitch of 2, the start is zero, and 30 of 168 channels are
    cut from each side.
    """
    channels, views, iterations = lab.pick((28, 64, 50), (84, 144, 60), (168, 584, 100))
    side, cut = round(channels * 128 / 168), round(channels * 30 / 168)
    pitch_mm, voxel_mm = FIELD_MM / channels, FIELD_MM / side
    scan = lab.simulate(
        "ct",
        shapes=phantom("chest"),
        simulation={"views": 3 * views, "rows": 8, "channels": channels, "noise": False},
        geometry=clinical(pitch_mm, 1, views, feed_mm_per_turn=16, first_z_mm=-24),
        image={"size": [side, side, 30], "voxel_mm": [voxel_mm, voxel_mm, 2]},
    )
    truth = lab.truth(scan)
    even = binary_erosion(abs(truth - 0.02) < 1e-5, np.ones((1, 3, 3)))
    am: dict[str, object] = {
        "method": "am",
        "start": "zero",
        "subsets": views // 8,
        "iterations": iterations,
        "extend": "none",
    }

    narrow = {"data": {"crop_channels": [cut, channels - cut]}}
    done = {"complete": lab.reconstruct(scan, None, **am)}
    grid = done["complete"].grid
    done |= {name: lab.reconstruct(scan, narrow, **am, **more) for name, more in METHODS.items()}
    field_mm = (channels - 2 * cut) * pitch_mm
    inner = round(field_mm / grid.voxel_mm[0] / 2) * 2 - side % 2
    small = lab.reconstruct(scan, narrow | {"image": {"size": [inner, inner, 30]}}, **am)
    images = {name: one.image for name, one in done.items()}
    images["the field alone"] = np.pad(small.image, [(0, 0), *[((side - inner) // 2,) * 2] * 2])
    field = (
        even
        & sphere(grid, (0, 0, 0), field_mm - 2 * pitch_mm)
        & (abs(grid.axis_mm(2)) < 12)[:, None, None]
    )
    errors = [_error(images[name], truth, field) for name in (*METHODS, "the field alone")]
    lab.claim(
        "Truncated: rms error of the water in the field, by Method 1, Method 2 and neither",
        "both good; a bright rim with neither",
        "{:.1%}, {:.1%}, {:.0%}",
        *errors,
    )
    interior = {"data": {"crop_channels": [channels // 4, channels - channels // 4]}}
    middle = field & sphere(grid, (0, 0, 0), FIELD_MM / 2 - 2 * pitch_mm)
    blind = [lab.reconstruct(scan, interior, **am, **more).image for more in METHODS.values()]
    lab.claim(
        "The same where the field lies wholly inside the body, by Methods 1 and 2",
        "not tried",
        "{:.1%}, {:.1%}",
        *(_error(image, truth, middle) for image in blind),
    )
    finals = [
        one.costs[-1] / done["complete"].costs[-1]
        for one in (done["Method 1"], done["Method 2"], small)
    ]
    lab.claim(
        "Their last I-divergence, over that of complete data",
        "both about 1; far more with neither",
        "{:.2f}, {:.2f}, {:.0f}",
        *finals,
    )
    lab.pictures("Transverse truncation", "In 1/mm.", {"truth": truth} | images, grid, WINDOW)
    curves = {
        name: (range(iterations), one.costs)
        for name, one in (done | {"the field alone": small}).items()
    }
    lab.plot("I-divergence", "", [("iteration", "cost", curves)], log=True)

    ends = {
        "Method 1, no end-slice start": lab.reconstruct(scan, None, **am, end_slices=False).image
    }
    ends |= {
        name: lab.reconstruct(scan, None, **am, **more).image for name, more in METHODS.items()
    }
    outer = even & (abs(abs(grid.axis_mm(2)) - 24) < 4)[:, None, None]
    errors = [_error(image, truth, outer) for image in ends.values()]
    lab.claim(
        "The long object: rms error in the end slices, without the "
        "end-slice start, then by Methods 1 and 2",
        "poor without; better with",
        "{:.0%}, {:.1%}, {:.1%}",
        *errors,
    )
    lab.pictures(
        "The long object",
        "The source runs from -24 to 24 mm.",
        {"truth": truth} | ends,
        grid,
        WINDOW,
        across=1,
    )


def _error(image: Array, truth: Array, region: Array) -> float:
    """Return the rms error in a region, as a share of water's attenuation.

    The error is smoothed first, so that the ringing at edges, which complete data have too,
    cancels.
    """
    return rms(gaussian_filter(image - truth, (0, 1.5, 1.5))[region]) / 0.02
