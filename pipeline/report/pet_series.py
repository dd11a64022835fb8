"""The sections of a PET report on frames, gates, beds and the tracer, and the frames' table."""

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.formats.dicom.exam import Tracer
from sinoflow.pipeline.formats.volume import Voxels
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.corrections.maps import WATER_PER_MM, Map
from sinoflow.pipeline.report.figures import drawn, new_plot
from sinoflow.pipeline.report.section import Section

PEAK_MM = 10  # the side of the cube whose mean finds the hottest place
BODY_SHARE = 0.3  # of water's attenuation, or of the median activity in the object

Frame = Mapping[str, Any]  # as in the attribute `frames` of the stage `reconstruct`


@dataclass(frozen=True)
class Curves:
    """Each frame's mean in the object and at the hottest place, and its centre of activity."""

    body: Array
    hottest: Array
    hottest_mm: list[float]
    centres_mm: Array

    @classmethod
    def of(cls, mean: Map, images: Sequence[Voxels], mu: Map | None) -> "Curves":
        """Return the curves in regions that the frames' mean and the attenuation map show."""
        grid = mean.grid
        sides = (
            2 * np.round((PEAK_MM / np.array(grid.voxel_mm[::-1]) - 1) / 2).clip(0).astype(int) + 1
        )
        smooth = ndimage.uniform_filter(mean.values, sides, mode="constant").clip(0)
        is_body = _object(smooth, mu.on(grid) if mu else None)
        peak = np.unravel_index(smooth.argmax(), smooth.shape)
        cube = tuple(
            slice(max(at - n // 2, 0), at + n // 2 + 1) for at, n in zip(peak, sides, strict=True)
        )
        places_mm = [grid.axis_mm(axis)[at] for axis, at in enumerate(np.nonzero(is_body)[::-1])]
        rows = []
        for image in images:
            inside = (values := image[:])[is_body].astype(float)
            centre_mm = np.dot(places_mm, inside) / inside.sum() if inside.any() else [np.nan] * 3
            rows.append([inside.mean(), values[cube].mean(dtype=float), *centre_mm])
        table = np.array(rows)
        at_mm = [round(float(grid.axis_mm(axis)[at]), 1) for axis, at in enumerate(peak[::-1])]
        return cls(table[:, 0], table[:, 1], at_mm, table[:, 2:])


def _object(activity: Array, mu_per_mm: Array | None) -> Array:
    """Return a mask of the body, which a bolus or a bladder must not stand for."""
    if mu_per_mm is not None and (is_body := mu_per_mm > BODY_SHARE * WATER_PER_MM).any():
        return np.asarray(is_body)
    level = np.sqrt(activity).mean(dtype=float) ** 2
    for _ in range(5):
        level = np.median(activity[activity >= BODY_SHARE * level])
    return np.asarray(activity >= BODY_SHARE * level)


def times_of(frames: Sequence[Frame], is_gated: bool) -> tuple[str, list[float]]:
    """Return the name of the axis along which frames are plotted, and each one's place on it."""
    if is_gated:
        return "gate (number)", list(range(1, len(frames) + 1))
    middles_s = [
        own["acquisition"]["start_s"] + own["acquisition"]["duration_s"] / 2 for own in frames
    ]
    return "time after the first event (s)", middles_s


def frames_section(frames: Sequence[Frame], is_gated: bool, curves: Curves, unit: str) -> Section:
    """Return the time-activity curves, the motion, and a table of the frames."""
    label, times = times_of(frames, is_gated)
    activity = new_plot("Activity", label, f"mean ({unit})")
    activity.plot(times, curves.body, ".-", label="whole object")
    activity.plot(times, curves.hottest, ".-", label="hottest place")
    activity.set_ylim(bottom=min(0, curves.hottest.min()))
    motion = new_plot("Centre of the activity", label, "from its mean place (mm)")
    motion.plot(
        times, curves.centres_mm - np.nanmean(curves.centres_mm, axis=0), ".-", label=list("xyz")
    )
    for axes in activity, motion:
        axes.legend()
    word = "Gate" if is_gated else "Frame"
    rows = [
        [
            word,
            "Counted (s)",
            "Prompts",
            "Randoms",
            "Scatter",
            "Dead time",
            "Decay factor",
            "Iterations",
        ]
    ]
    for n, own in enumerate(frames, 1):
        facts, net = own["acquisition"], max(own["prompts"] - own["delayeds"], 1)
        shares = (
            own["delayeds"] / max(own["prompts"], 1),
            own["scatter"] and own["scatter"] / net,
            facts["lost_share"],
        )
        rows.append(
            [
                f"{n}: {own['name']}",
                f"{facts['duration_s']:.4g}",
                f"{own['prompts']:,}",
                *("" if share is None else f"{share:.1%}" for share in shares),
                f"{facts['decay_factor']:.4g}",
                str(own["iterations"]),
            ]
        )
    text = (
        f"The hottest place is a cube of about {PEAK_MM} mm at {curves.hottest_mm} mm. frames.csv "
        "has these numbers. The sections below are of the whole scan, and the cost is that of "
        f"the {word.lower()} that took longest."
    )
    return Section(f"{word}s", text, plots=[drawn(activity), drawn(motion)], table=rows)


def frames_table(frames: Sequence[Frame], curves: Curves) -> str:
    """Return the text of frames.csv."""
    text = io.StringIO()
    writer, keys = (
        csv.writer(text, lineterminator="\n"),
        ("start_s", "duration_s", "decay_factor", "lost_share"),
    )
    writer.writerow(
        [
            "frame",
            "name",
            *keys,
            "prompts",
            "delayeds",
            "object_mean",
            "hottest_mean",
            "x_mm",
            "y_mm",
            "z_mm",
        ]
    )
    for n, own in enumerate(frames):
        timing = (f"{own['acquisition'][key] or 0:.9g}" for key in keys)
        values = (
            f"{value:.6g}" for value in (curves.body[n], curves.hottest[n], *curves.centres_mm[n])
        )
        writer.writerow([n + 1, own["name"], *timing, own["prompts"], own["delayeds"], *values])
    return text.getvalue()


def beds_section(beds: Sequence[Mapping[str, Any]]) -> Section:
    """Return a table of the bed positions."""
    rows = [["Bed", "z (mm)", "Start (s)", "Counted (s)", "Prompts", "Delayeds"]]
    for bed in beds:
        counts = (
            sum(own[name] for own in bed["kept"].values()) for name in ("prompts", "delayeds")
        )
        numbers = (f"{bed[key]:.6g}" for key in ("z_mm", "start_s", "duration_s"))
        rows.append([str(bed["number"]), *numbers, *(f"{count:,}" for count in counts)])
    text = (
        "Where beds overlap, each counts by its sensitivity. Outside this table, the counts, the "
        f"times, the dead time, the sinograms and the cost are those of bed {beds[0]['number']}."
    )
    return Section("Beds", text, table=rows)


def tracer_section(tracer: Tracer, half_life_s: float | None, suv_factor: float | None) -> Section:
    """Return what the SUV rests on."""
    left_bq, uptake_s = tracer.left_bq(half_life_s), tracer.uptake_s
    rows = {
        "Nuclide": tracer.nuclide,
        "Half-life": half_life_s and f"{half_life_s:g} s",
        "Weight": tracer.weight_kg and f"{tracer.weight_kg:g} kg",
        "Dose": tracer.injected_bq and f"{tracer.injected_bq / 1e6:g} MBq",
        "Injected": tracer.injected_at,
        "Scanned": tracer.scanned_at,
        "Uptake time": uptake_s is not None and f"{uptake_s / 60:.4g} min",
        "Dose at the scan": left_bq and f"{left_bq / 1e6:.4g} MBq",
        "An SUV of 1": suv_factor and f"{1 / suv_factor:.5g} Bq/mL",
    }
    text = (
        "image-suv.nii holds the SUV by body weight, in g/mL." if suv_factor else "There is no SUV."
    )
    return Section(
        "Tracer", text, table=[["What", "Value"], *([k, str(v)] for k, v in rows.items() if v)]
    )
