"""Finds which detector of an Interfile cylinder each of a scanner's crystals is."""

import math
from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.interfile.layout import Cylinder
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.geometry.boxes import DEPTH, box_vectors
from sinoflow.pipeline.pet.geometry.detector import Detector

ASTRAY = 0.45  # of the detectors' spacing: how far a crystal may lie from its detector


@dataclass(frozen=True, eq=False)
class Match:
    """A scanner's own array on a cylinder. Detectors and rings that no crystal takes are gaps."""

    cylinder: Cylinder
    detector_of: Array
    """The detector of each column."""
    ring_of: Array
    """The cylinder's ring of each of the array's."""
    turn: float
    """How far the crystals lie past their detectors on average, in detectors."""


def matched(array: Detector, cylinder: Cylinder, name: object) -> Match:
    """Return the match, or raise InputError if the file `name` describes another scanner."""
    match, fault = _attempt(array, cylinder)
    if fault:
        raise InputError(
            f"{name} has {cylinder.rings} rings, {cylinder.ring_mm:.4g} mm apart, of "
            f"{cylinder.detectors} detectors at a radius of {cylinder.radius_mm:.4g} mm. That does "
            f"not match [scanner], {fault}. Take the scanner from the header with `sinoflow init`."
        )
    return match


def fitted(array: Detector) -> Match:
    """Return the match with the nearest cylinder, or raise InputError if none is near."""
    angles_rad, radii_mm = _polar(array)
    usual = 2 * np.pi / max(float(np.median(np.diff(np.sort(angles_rad)))), 1e-3)
    counts = np.arange(2 * int(0.425 * usual), 1.15 * usual + 2, 2)
    phases = np.exp(1j * np.outer(counts, angles_rad)).mean(axis=1)
    best = int(abs(phases).argmax())
    steps_mm = np.diff(array.rings_mm)
    rings = 1 + int(np.rint(steps_mm / steps_mm.min(initial=np.inf)).sum())
    ring_mm = float(np.ptp(array.rings_mm)) / (rings - 1) if rings > 1 else array.crystal_mm[1]
    offset_deg = round(float(np.degrees(np.angle(phases[best])) / max(counts[best], 1)), 6) + 0.0
    radius_mm, depth_mm = float(radii_mm.mean()) - _depth_mm(array), _depth_mm(array)
    cylinder = Cylinder(max(int(counts[best]), 2), rings, radius_mm, depth_mm, ring_mm, offset_deg)
    match, fault = _attempt(array, cylinder)
    if fault:
        raise InputError(
            "Interfile describes a cylinder of evenly spaced detectors, and so not this scanner, "
            f"{fault}. Save the stage as .zarr."
        )
    return match


def _attempt(array: Detector, cylinder: Cylinder) -> tuple[Match, str]:
    """Return the nearest match, and words for what is wrong with it, if anything."""
    angles_rad, radii_mm = _polar(array)
    places = (angles_rad - math.radians(cylinder.offset_deg)) * cylinder.detectors / (2 * np.pi)
    turn = float(np.angle(np.exp(2j * np.pi * places).mean()) / (2 * np.pi))
    detectors = np.rint(places - turn).astype(int)
    middle_mm = (array.rings_mm[0] + array.rings_mm[-1]) / 2
    levels = (middle_mm - array.rings_mm) / cylinder.ring_mm + (cylinder.rings - 1) / 2
    rings = np.rint(levels).astype(int)
    match = Match(cylinder, detectors % cylinder.detectors, rings, turn)
    if not array.has_rings or np.ptp(array.layer_of):
        return match, "whose crystals lie in several layers, or in no rings"
    if abs(radii_mm - cylinder.reach_mm).max() > max(0.03 * cylinder.reach_mm, array.crystal_mm[0]):
        farthest_mm = float(np.ptp(radii_mm)) + array.bore_mm
        return (
            match,
            f"whose crystals lie {array.bore_mm:.4g} to {farthest_mm:.4g} mm from the axis",
        )
    is_shared = len(np.unique(match.detector_of)) < len(detectors)
    spacing = np.median(np.diff(np.sort(places)))
    if is_shared or abs(places - turn - detectors).max() > ASTRAY or spacing > 1.5:
        return match, f"whose {len(detectors)} crystals in a ring are spaced otherwise"
    is_shared = len(np.unique(rings)) < len(rings)
    is_spread = len(rings) > 1 and np.diff(-rings).min() > 1
    if is_shared or is_spread or abs(levels - rings).max() > ASTRAY or rings[-1] != 0:
        return match, f"whose {len(rings)} rings span {np.ptp(array.rings_mm):.4g} mm"
    return match, ""


def _polar(array: Detector) -> tuple[Array, Array]:
    """Return where each column stops its photons on average: the angle past +y, and the radius."""
    centres, inward = array.columns[:, :3], array.crystal_mm[2] / 2 - _depth_mm(array)
    points = (centres - inward * box_vectors(array.columns, DEPTH) - array.centre_mm) @ [1, 1j, 0]
    return np.angle(points / 1j) % (2 * np.pi), abs(points)


def _depth_mm(array: Detector) -> float:
    """Return the mean depth at which a crystal stops the photons that meet it squarely."""
    mu_per_mm, length_mm = array.mu_per_mm, array.crystal_mm[2]
    return 1 / mu_per_mm - length_mm / math.expm1(min(mu_per_mm * length_mm, 700))
