"""What a sinogram's header states about its scan, in the terms of a spec."""

from dataclasses import replace

from sinoflow.pipeline.formats.exam import exam_of
from sinoflow.pipeline.formats.facts import Fact, Facts
from sinoflow.pipeline.formats.interfile.reading import DATA, SinogramFile, corrections_in
from sinoflow.pipeline.formats.interfile.scanners import about_depth

#: The entries by which a header of ours says what it holds, and for which field and image.
OWN_CONTENT, OWN_FIELD = "sinoflow content", "sinoflow field radius (mm)"
OWN_UNIT = "sinoflow image unit"
WIDEST_FIELD = 0.92  # of the bore: clinical sinograms end within it, and lines beyond it graze
PADDING_BYTES = 512  # some programs fill their files up to whole blocks


def facts_of(file: SinogramFile) -> Facts:
    """Return the exam, the span and the limits of the lines, and what is not used."""
    header, layout, exam = file.header, file.layout, exam_of(file.header)
    facts, cylinder, name = dict(exam.by_key), layout.cylinder, header.path.name
    if layout.span and layout.span > 1:
        facts["data.span"] = Fact(layout.span, header.origin("the segments"), "default")
    if layout.most_difference < cylinder.rings - 1:
        origin = header.origin("the segments")
        facts["data.max_ring_difference"] = Fact(layout.most_difference, origin, "limit")
    if OWN_FIELD in header:
        facts["data.field_radius_mm"] = replace(header.fact(OWN_FIELD), kind="limit")
    elif layout.field_radius_mm > (widest_mm := WIDEST_FIELD * cylinder.radius_mm):
        origin = header.origin("the ring's diameter")
        facts["data.field_radius_mm"] = Fact(round(widest_mm, 1), origin, "default")
    else:
        origin = header.origin("the tangential positions")
        facts["data.field_radius_mm"] = Fact(round(layout.field_radius_mm, 1), origin, "limit")
    warnings = [*exam.warnings, *about_depth(header), *about_length(file)]
    if file.tof_bins > 1:
        warnings.append(
            f"{name} has {file.tof_bins} bins of time of flight. They are added up, so the image "
            "is noisier than with them."
        )
    if applied := corrections_in(header):
        warnings.append(
            f"{name} was corrected for {', '.join(applied)[:200]}, and is taken as Poisson counts "
            "all the same. Give the prompts as they were measured, or no correction of that kind."
        )
    if tilted := header.nonzero("gantry tilt angle (degrees)"):
        warnings.append(f"{name} has a {tilted[0]}, which sinoflow does not use.")
    return Facts(facts, tuple(warnings), exam.bed_mm)


def about_length(file: SinogramFile) -> list[str]:
    """Return a warning if the binary file is longer than its header says."""
    return [
        f"{file.header.file(DATA).name} has {file.spare_bytes:,} bytes more than "
        f"{file.header.path.name} describes. If its matrix sizes or segments were edited, the bins "
        "are misread and the image is wrong: restore them, and limit the lines with "
        "data.field_radius_mm and data.max_ring_difference."
    ] * (file.spare_bytes >= PADDING_BYTES)


def timing_s(file: SinogramFile) -> tuple[float, float]:
    """Return the frame's start after that of its study, and its duration, which is 0 if unknown."""
    header = file.header
    start_s, duration_s = (
        max(header.number(f"{key} [1]", header.number(key, 0)), 0)
        for key in ("image relative start time (sec)", "image duration (sec)")
    )
    return start_s, duration_s
