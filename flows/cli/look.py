"""`sinoflow look` shows a few CT slices in seconds, and one of them at several offsets."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from scipy import ndimage

from sinoflow.flows.output.folder import check_free, make_folder, write_whole
from sinoflow.flows.scans import load
from sinoflow.flows.terminal import tell
from sinoflow.pipeline.ct import advice
from sinoflow.pipeline.ct.checks.axis import about_offset, found_offset
from sinoflow.pipeline.ct.look import Slice, slices_of
from sinoflow.pipeline.ct.preprocess.framing import Framing
from sinoflow.pipeline.ct.preprocess.offset import ConjugateMismatch
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.memory import Cap
from sinoflow.pipeline.report.figures import drawn, new_plot
from sinoflow.pipeline.report.page import page
from sinoflow.pipeline.report.section import Section
from sinoflow.pipeline.report.viewer.section import Viewer

MOST_OFFSETS = 30


def look(
    scan: Path,
    out: Path | None,
    protocol: Path | None,
    settings: Sequence[str],
    offsets: str | None,
    memory: str | None,
) -> None:
    """Write look.html into `out`, and print the offset that fits best.

    `offsets` is FIRST:LAST:STEP, in channels of the whole detector. By default the scan's own is
    shown, with six around the one that fits best. That one is always shown.
    """
    loaded = load(scan, settings, protocol)
    if loaded.spec.modality != "ct":
        raise InputError(f"{scan} is a PET scan, and `look` is for CT. Use `sinoflow run`.")
    if given := ", ".join(f"given.{stage}" for stage in loaded.spec.given.files):
        raise InputError(
            f"{scan}: `look` works from the raw files, and cannot use {given}. Remove that, or use "
            "`sinoflow run` with recon.method=fbp."
        )
    trials = _parsed(offsets) if offsets else None
    out = out or Path(f"{loaded.name}-out")
    check_free(out / "look.html")
    slices = slices_of(loaded.spec, Cap.of(memory))
    middle = slices[len(slices) // 2]
    mismatch, framing = middle.mismatch(), middle.framing
    best = found_offset(mismatch)
    kept_offset, notes = about_offset(mismatch, best, framing)
    offset = framing.spec_offset(kept_offset)
    recommended = None if best is None else round(framing.spec_offset(best), 2) + 0.0
    if trials is None:
        around = offset if recommended is None else recommended
        trials = np.append(around + framing.bin[1] * np.array([-2, -1, -0.5, 0.5, 1, 2]), offset)
    line, found = "", "The scan measures no line twice alike, so choose the offset by eye."
    if recommended is not None:
        line = f"channel_offset = {recommended:.2f}"
        found = f"The data fit {recommended:.2f} best. Under [geometry] in the spec, write:"
        trials = np.append(trials, recommended)
    images = [own.image(offset) for own in slices]
    along = dict(zip(map(_where, slices), images, strict=True))
    richest = slices[np.argmax([_detail(image) for image in images])]
    across = {
        _caption(trial, recommended, offset): richest.image(trial)
        for trial in np.unique(trials.round(2) + 0.0).tolist()
    }
    share = len(across) / (len(across) + len(along))
    viewer = partial(
        Viewer,
        grid=middle.grid,
        unit="1/mm",
        water_per_mm=loaded.spec.output.water_per_mm,
        side_by_side=True,
    )
    sections = [
        Section(
            "The offset",
            found,
            code=line,
            plots=[_fit_plot(mismatch, framing, trials)] if line else [],
        ),
        viewer(across, page_share=share).section(
            f"The slice at {_where(richest)}, at several offsets",
            "A wrong one doubles edges, or draws arcs.",
        ),
        viewer(along, page_share=1 - share).section(f"Slices at an offset of {offset:.2f}"),
    ]
    warnings = [*loaded.notes, *advice.about_angles(middle.geometry), *notes]
    path = make_folder(out) / "look.html"
    write_whole(path, page(loaded.name, sections, warnings))
    for text in *(f"warning: {warning}" for warning in warnings), found, line, f"wrote {path}":
        if text:
            tell(text)


def _where(own: Slice) -> str:
    return f"z = {own.grid.centre_mm[2]:.7g} mm"


def _caption(trial: float, recommended: float | None, given: float) -> str:
    marks = {", recommended": recommended, ", the spec's": round(given, 2)}
    return f"offset {trial:.2f}" + "".join(mark for mark in marks if marks[mark] == trial)


def _detail(image: Array) -> float:
    """Return how much edge a (1, y, x) slice has, by which a wrong offset would show."""
    return float(np.square(ndimage.gaussian_gradient_magnitude(image[0], 2)).sum())


def _fit_plot(mismatch: ConjugateMismatch, framing: Framing, trials: Array) -> str:
    offsets = np.linspace(trials.min() - 1, trials.max() + 1, 33)
    mismatches = np.array([mismatch(framing.kept_offset(offset)) for offset in offsets])
    axes = new_plot(
        "Rays that were measured twice", "offset (channels)", "mismatch (times the least)"
    )
    axes.plot(offsets, mismatches / np.nanmin(mismatches).clip(1e-30), ".-")
    return drawn(axes)


def _parsed(text: str) -> Array:
    try:
        first, last, step = map(float, text.split(":"))
        count = round((last - first) / step) + 1
    except (ValueError, ZeroDivisionError, OverflowError):
        count = 0
    if not 0 < count <= MOST_OFFSETS:
        raise InputError(
            f"--offsets {text}: write FIRST:LAST:STEP, for at most {MOST_OFFSETS} offsets."
        )
    return np.asarray(first + step * np.arange(count))
