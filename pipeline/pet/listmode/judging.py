"""Judges a scan's times of flight by its coarse image, as far as that image can tell."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from sinoflow.pipeline.pet.checks.evidence import Evidence
from sinoflow.pipeline.pet.checks.field import about_missing_angles
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.listmode.time_fit import TimeSample, checked_fit, with_sign
from sinoflow.pipeline.pet.listmode.times import Times, TofSettings

SAMPLE_EVENTS = 200_000  # of each type, on which the times are checked
FEWEST_FITTED = 1000  # events of a type, for a fit of its resolution


class Judged(NamedTuple):
    """The times with their sign, and what else the coarse image shows of them."""

    times: Times
    fitted_ps: dict[str, float | None]
    """The resolution of each type that has enough events, or None if the image cannot tell it."""
    warnings: list[str]


def judged(
    samples: Mapping[str, TimeSample],
    times: Times,
    settings: TofSettings,
    lines: Iterable[Lines],
    name: object,
    has_background: bool = True,
) -> Judged:
    """Return the verdict on the times, or raise an InputError if they would spoil the image.

    Only their sign is judged if the coarse image is wrong along the lines. It is so if it was made
    without the background, or if angles are missing, which smears it.
    """
    signed, warnings = with_sign(samples, times, settings, name)
    fitted_ps: dict[str, float | None] = {
        kind: None for kind, own in samples.items() if len(own.records) >= FEWEST_FITTED
    }
    image = next(iter(samples.values())).image
    evidence = Evidence(image.values, image.values, image.grid, image.grid.voxel_mm[0])
    if not has_background or about_missing_angles(evidence, lines):
        is_turned = signed.is_reversed != bool(settings.is_reversed)
        return Judged(signed, fitted_ps, warnings[-1:] if is_turned else [])
    for kind in fitted_ps:
        fitted_ps[kind], doubts = checked_fit(samples[kind], signed, settings, name)
        warnings += doubts
    return Judged(signed, fitted_ps, warnings)
