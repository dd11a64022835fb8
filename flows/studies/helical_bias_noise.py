"""This study measures bias against noise in single-slice helical CT (Nuyts et al. 1998)."""

import numpy as np
from scipy.ndimage import gaussian_filter

from sinoflow.flows.studies.lab import Lab, at, rms, shape
from sinoflow.pipeline.grid import Array

ROW_MM, WATER_PER_MM = 4.0, 0.02
SIGMAS = 0, 0.5, 1, 1.5, 2, 2.5  # in pixels
ELLIPSOIDS = (  # size and centre in mm, and what each adds to water
    ((40, 30, 10), (-45, 10, 0), 0.5),
    ((24, 24, 6), (5, 35, 4), -0.5),
    ((30, 44, 8), (50, -10, -5), 1.0),
    ((16, 16, 5), (-10, -35, -3), 0.3),
    ((20, 14, 12), (10, -5, 6), 0.1),
)


def study(lab: Lab) -> None:
    """Compare FBP with maximum likelihood on the third object of the paper's §2.2.

    As there, the scan has 120 detectors, 150 angles a half turn, and a pitch of 0.9 a half turn.
    """
    channels, half_turn = lab.pick((72, 80), (120, 150), (120, 150))
    slices, pixel_mm = lab.pick(5, 15, 15), 240 / channels
    halves = int(slices / 2 / 0.9) + 5
    geometry = {
        "beam": "parallel",
        "channel_mm": pixel_mm,
        "row_mm": ROW_MM,
        "angle_step_deg": 180 / half_turn,
    }
    geometry |= {"feed_mm_per_turn": 1.8 * ROW_MM, "first_z_mm": -0.45 * ROW_MM * halves}
    shapes = [shape("cylinder", (210, 150, 900), mu_per_mm=WATER_PER_MM)]
    shapes += [
        shape("ellipsoid", size, at_mm, mu_per_mm=WATER_PER_MM * k) for size, at_mm, k in ELLIPSOIDS
    ]
    exposure = {
        "views": halves * half_turn,
        "rows": 1,
        "channels": channels,
        "flat": 1e6,
        "rays": 10,
        "crosstalk": 0.25,
    }
    image = {"size": [channels, channels, slices], "voxel_mm": [pixel_mm, pixel_mm, ROW_MM / 2]}
    scans = [
        lab.simulate(
            "ct",
            shapes=shapes,
            geometry=geometry,
            image=image,
            simulation=exposure | {"noise": noisy},
        )
        for noisy in (False, True)
    ]
    truth, shown = lab.truth(scans[0]), {}
    body, grid = truth > 0, lab.reconstruct(scans[0], method="lin180").grid

    def pair(**recon: object) -> list[Array]:
        """Return the images of the noiseless scan and of the noisy one."""
        return [lab.reconstruct(scan, None, **recon).image for scan in scans]

    def curve(pairs: list[list[Array]]) -> tuple[Array, Array]:
        """Return the noise and the bias of each pair of images, in HU (eq. 6)."""
        noise, bias = np.transpose([(rms((x - q)[body]), rms((q - truth)[body])) for q, x in pairs])
        return noise * 1000 / WATER_PER_MM, bias * 1000 / WATER_PER_MM

    curves, sieve = {}, {"resolution_fwhm_mm": [0, 0, ROW_MM], "sieve": True}
    for name, more in (
        ("nn180", {}),
        ("lin180", {}),
        ("ilin180", {"iterations": lab.pick(2, 10, 10)} | sieve),
    ):
        images = pair(method=name, **more)
        curves[name.upper()] = curve(
            [[gaussian_filter(i, (0, s, s)) for i in images] for s in SIGMAS]
        )
        shown[name.upper()] = images[1]
    counts = lab.pick(
        (15, 50, 100, 150), (5, 15, 30, 50, 100, 150), (5, 15, 30, 50, 100, 150, 300, 600)
    )
    for name, method in ("ML-EM", "mlem"), ("ML-TRANS", "ml-trans"):
        pairs = [
            pair(method=method, subsets=1, start="uniform", iterations=n, **sieve) for n in counts
        ]
        curves[name], shown[name] = curve(pairs), pairs[-1][1]
    level = min(noises.max() for noises, _ in curves.values())
    for name in "ML-EM", "ML-TRANS":  # at the highest noise that all of them reach
        noises, biases = curves[name]
        rising = noises[noises.argmin() :], biases[noises.argmin() :]
        lower = [1 - at(level, rising) / at(level, curves[k]) for k in ("LIN180", "NN180")]
        lab.claim(
            f"{name}: less bias than LIN180, and than NN180, at equal noise",
            "about 20%",
            "{:.0%}, {:.0%}",
            *lower,
        )
    text = "FBP is smoothed by Gaussians of 0 to 2.5 pixels; ML is stopped after " + ", ".join(
        map(str, counts)
    )
    lab.plot("Bias against noise", text + " iterations.", [("noise (HU)", "bias (HU)", curves)])
    lab.pictures("The middle slice", "In 1/mm.", {"truth": truth} | shown, grid, (0.014, 0.028))
