"""Siemens 32-bit list mode (PETLINK bin addresses) with its Interfile header.

A word with top bit 0 is an event: bit 30 is 1 for a prompt, and the rest is its bin in a sinogram
of (time of flight, plane, view, radial bin). Top bits 100 mark the elapsed milliseconds.
The bins of time go 0, −1, +1, −2 and so on, as the first detector's arrival less the second's.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.exam import exam_of
from sinoflow.pipeline.formats.facts import Fact, Facts
from sinoflow.pipeline.formats.headers import Header, header_of, headers_with
from sinoflow.pipeline.formats.listmode.chunk import Events, checked_events, clock_ms, records
from sinoflow.pipeline.formats.listmode.numbering import FIELD_SHARE, CrystalTable
from sinoflow.pipeline.formats.listmode.petlink_tags import is_gating, signals_of
from sinoflow.pipeline.formats.listmode.timing import BIN, default_ps, stated_ps, timing_facts
from sinoflow.pipeline.formats.signals import Signal
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array

_DATA = "name of data file"
_FIELD = "transaxial FOV diameter (cm)"
DEPTH_MM = 20  # of the crystals, which the header does not give
_BLOCKS = {"2008": (8, 8)}  # by system number (the mMR): crystals around and along z
_TOF_BINS, _WINDOW = "number of TOF time bins", "coincidence window width (ns)"
# By system number (the mCT, the Vision 600, the Quadra): the bins, and their width and FWHM in ps.
_TIMING = {"1104": (13, 312.0, 555.0), "1208": (33, 143.231, 214.0), "1232": (33, 143.231, 214.0)}


@dataclass(frozen=True)
class Ring:
    """The sinogram's detectors. In a known model the first of each block is a gap."""

    detectors: int
    rings: int
    block: tuple[int, int]
    gap: int

    @property
    def blocks(self) -> tuple[int, int]:
        """The number of blocks around the ring, and along z."""
        return self.detectors // (self.block[0] + self.gap), self.rings // self.block[1]

    @property
    def per_ring(self) -> int:
        """The number of real crystals in a ring, without the gaps."""
        return self.blocks[0] * self.block[0]


def matches(path: Path) -> bool:
    """Return whether a file is Siemens list mode, or its header."""
    return path.suffix.lower() in (".l", ".bf") or bool(
        headers_with(path, ".hdr", "LM event and tag words format (bits)")
    )


def header_for(path: Path) -> Header:
    """Return the Interfile header at a path, or the one beside its binary file."""
    return header_of(path, ".hdr", _DATA)


def companions(path: Path) -> list[Path]:
    """Return the header and the binary file that belong together."""
    header = header_for(path)
    return [header.path, header.file(_DATA)]


def _ring(header: Header) -> Ring:
    detectors = 2 * header.count("number of views", least=2, most=1024)
    rings = header.count("number of rings", most=1024)
    if (radial_bins := header.count("number of projections", 1)) > detectors:
        raise InputError(
            f"{header.path}: its {detectors // 2} views for {radial_bins} radial bins are mashed, "
            "so an event's crystals cannot be found. Give list mode with all views and an 'axial "
            "compression' of 1."
        )
    block = _BLOCKS.get(header.text("originating system", ""))
    if block and detectors % (block[0] + 1) == 0 and rings % block[1] == 0:
        return Ring(detectors, rings, block, gap=1)
    return Ring(detectors, rings, (1, 1), gap=0)


def scanner_array(header: Header) -> dict[str, object]:
    """Return the [[scanner.arrays]] entry that has the events' numbering, from the top."""
    ring = _ring(header)
    radius_mm = 10 * header.positive("gantry crystal radius (cm)")
    pitch_mm = math.floor(2e3 * math.pi * radius_mm / ring.detectors) / 1e3
    return {
        "name": "ring",
        "blocks": list(ring.blocks),
        "crystals": list(ring.block),
        "crystal_mm": [pitch_mm, 10 * header.positive("distance between rings (cm)"), DEPTH_MM],
        "radius_mm": radius_mm,
        "first_angle_deg": 90 + (ring.gap + (ring.block[0] - 1) / 2) * 360 / ring.detectors,
    }


def facts_of(source: Source) -> Facts:
    """Return the exam, the timing and the sinogram's limits, and what is not used."""
    header = header_for(source.path)
    exam = exam_of(header)
    timing = _timing(header)
    warnings = [*exam.warnings, *timing.warnings]
    words = header.file(_DATA).stat().st_size // 4
    if words < (claimed := header.count("total listmode word counts", 0, least=0)):
        warnings.append(
            f"The file has {words:,} of the {claimed:,} words that its header lists. If it was "
            "cut short by mistake, copy it again."
        )
    unused = header.nonzero("gantry tilt angle (degrees)")
    unused += ["times of flight"] * (header.count(_TOF_BINS, 1) > 1 and not timing.has_tof)
    unused += ["a moving bed"] * ("contin" in header.text("horizontal bed translation", "").lower())
    if unused:
        warnings.append(f"{header.path.name} has {', '.join(unused)}, which sinoflow does not use.")
    facts = {**exam.by_key, **_limits(header), **timing.by_key}
    return Facts(facts, tuple(warnings), exam.bed_mm, timing.has_tof)


def _timing(header: Header) -> Facts:
    """Return the facts of the times of flight, or none if the bins' width or order is unknown."""
    bins, system = header.count(_TOF_BINS, 1), header.text("originating system", "")
    usual_bins, usual_bin_ps, usual_fwhm_ps = _TIMING.get(system, (0, 0.0, 0.0))
    origin = f"the known system {system} in {header.path.name}"
    window_ps = stated_ps(header, _WINDOW, 1e3)
    if not window_ps and bins == usual_bins:
        window_ps = default_ps(bins * usual_bin_ps, origin)
    if bins == 1 or bins % 2 == 0 or not window_ps:
        return Facts()
    fwhm_ps = stated_ps(header, "TOF timing resolution (ps)")
    if not fwhm_ps and usual_fwhm_ps:
        fwhm_ps = default_ps(usual_fwhm_ps, origin)
    return timing_facts(fwhm_ps, default_ps(window_ps.value / bins, window_ps.origin), window_ps)


def _limits(header: Header) -> dict[str, Fact]:
    """Return the largest ring difference and the field. No line beyond them has an address."""
    ring, facts = _ring(header), {}
    if (rings := header.count("maximum ring difference", least=0)) < ring.rings - 1:
        origin = header.origin("maximum ring difference")
        facts["data.max_ring_difference"] = Fact(rings, origin, "limit")
    bore_mm = 10 * header.positive("gantry crystal radius (cm)")
    bins = header.count("number of projections", most=ring.detectors)
    reach_mm = (bore_mm + DEPTH_MM / 2) * math.sin(
        math.pi * min(bins + 1, ring.detectors) / 2 / ring.detectors
    )
    field = Fact(round(reach_mm, 1), header.origin("number of projections"))
    if _FIELD in header and 5 * header.positive(_FIELD) < 1.02 * reach_mm:
        field = header.fact(_FIELD, 5)
    if field.value < FIELD_SHARE * bore_mm:
        facts["data.field_radius_mm"] = replace(field, kind="limit")
    elif _FIELD in header and field.value < bore_mm:
        facts["data.field_radius_mm"] = field
    return facts


def read(source: Source, chunk_events: int, crystals: CrystalTable | None) -> Iterator[Events]:
    """Yield the file's events, about `chunk_events` at a time."""
    header = header_for(source.path)
    for key, value in ("LM event and tag words format (bits)", 32), ("axial compression", 1):
        if header.number(key, value) != value:
            raise InputError(
                f"{header.path}: '{key}' must be {value} to find each event's crystals."
            )
    ring = _ring(header)
    if crystals is not None and len(crystals) != ring.rings * ring.per_ring:
        raise InputError(
            f"{header.path} has {ring.rings} rings of {ring.per_ring} crystals, but [scanner] has "
            f"{len(crystals):,} in all. Take the scanner from the header with `sinoflow init`."
        )
    places, rings = _places(header, ring), _rings(header, ring) * ring.per_ring
    bins = places.shape[1] * rings.shape[1] * header.count(_TOF_BINS, 1)
    path, bin_ps = header.file(_DATA), _timing(header).by_key.get(BIN)
    for chunk, times_ms in _timed_words(header, chunk_events):
        words = chunk[is_event := chunk >> 31 == 0]
        address = words & (2**30 - 1)
        plane, line = np.divmod(address, places.shape[1])
        a, b = places.take(line, axis=1)
        if len(words) and (int(address.max()) >= bins or min(a.min(), b.min()) < 0):
            raise InputError(f"{path} has events outside the crystals of {header.path.name}.")
        ring_a, ring_b = rings.take(plane, axis=1, mode="wrap")
        tof_ps = _times_ps(plane // rings.shape[1], bin_ps.value) if bin_ps else None
        delayed = words >> 30 == 0
        yield checked_events(path, ring_a + a, ring_b + b, times_ms[is_event], delayed, tof_ps)


def _times_ps(stored: Array, bin_ps: float) -> Array:
    """Return the middles of bins of time, given their places in the order 0, −1, +1."""
    steps = ((stored + 1) // 2).astype(np.float32)
    return np.where(stored % 2, -steps, steps) * np.float32(bin_ps)


def signals(source: Source) -> dict[str, Signal]:
    """Return the breathing and the heart's beats, where the file has tags of them."""
    header, parts = header_for(source.path), [(np.zeros(0, np.uint32), np.zeros(0))]
    for words, times_ms in _timed_words(header, 2**21):
        is_tag = is_gating(words)
        parts.append((words[is_tag], times_ms[is_tag] / 1000))
    tags, time_s = map(np.concatenate, zip(*parts, strict=True))
    return signals_of(tags, time_s, header.file(_DATA).name)


def _timed_words(header: Header, chunk_words: int) -> Iterator[tuple[Array, Array]]:
    """Yield the file's words by chunks, with the time in ms of the last mark before each."""
    now_ms, skipped = 0.0, header.count("data offset in bytes", 0, 0)
    for words in records(header.file(_DATA), "<u4", chunk_words, skipped):
        is_mark = words >> 29 == 4
        times_ms = clock_ms(is_mark, words[is_mark] & (2**29 - 1), now_ms)
        now_ms = times_ms[-1]
        yield words, times_ms


def _places(header: Header, ring: Ring) -> Array:
    """Return both crystals' places in their rings for each view and radial bin, or −1 in a gap."""
    radial_bins = header.count("number of projections", most=ring.detectors)
    view, radial = np.divmod(np.arange(ring.detectors // 2 * radial_bins), radial_bins)
    radial -= radial_bins // 2
    ends = np.stack([view + radial // 2, view - (radial + 1) // 2 + ring.detectors // 2])
    block, within = np.divmod(ends % ring.detectors, ring.block[0] + ring.gap)
    return np.where(within < ring.gap, -1, block * ring.block[0] + within - ring.gap).astype("i4")


def _rings(header: Header, ring: Ring) -> Array:
    """Return both rings of each plane. Differences go 0, −1, +1; Siemens counts toward −z."""
    planes = []
    largest = header.count("maximum ring difference", least=0, most=ring.rings - 1)
    for difference in sorted(range(-largest, largest + 1), key=abs):
        first = np.arange(ring.rings - abs(difference)) + max(-difference, 0)
        planes.append(np.stack([first, first + difference]))
    return (ring.rings - 1 - np.concatenate(planes, axis=1)).astype(np.int32)
