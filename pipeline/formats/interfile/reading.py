"""Opens an Interfile sinogram, and reads it a few views at a time."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.decoding import read_text
from sinoflow.pipeline.formats.folders import head_of
from sinoflow.pipeline.formats.headers import MAX_HEADER_BYTES, Header, header_in, plain_name
from sinoflow.pipeline.formats.interfile.layout import Cylinder, Layout, Segment, segments_of
from sinoflow.pipeline.formats.interfile.scanners import cylinder_of
from sinoflow.pipeline.formats.limits import reading
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array

DATA = "name of data file"
_FORMATS = {
    "float": ("f", (4, 8)),
    "shortfloat": ("f", (4,)),
    "longfloat": ("f", (8,)),
    "signedinteger": ("i", (1, 2, 4, 8)),
    "unsignedinteger": ("u", (1, 2, 4, 8)),
}
_AXES = {
    "position": ("tangentialcoordinate", "bin", "x", "sinogramprojections"),
    "view": ("view", "projection", "sinogramviews"),
    "plane": ("axialcoordinate", "plane", "numberofsinograms"),
    "segment": ("segment",),
    "time": ("timingpositions", "tofbin"),
}
_ARC = "arccorrection", "arccorrected", "radialarccorrection"
_MOST_TOF_BINS = 4096


@dataclass(frozen=True)
class SinogramFile:
    """One sinogram in a binary file."""

    header: Header
    layout: Layout
    stored: tuple[Segment, ...]
    """The segments in the file's order."""
    is_by_view: bool
    """Whether a segment is (view, plane, position), and not (plane, view, position)."""
    dtype: np.dtype
    offset_bytes: int
    tof_bins: int
    scale: float

    @property
    def size_bytes(self) -> int:
        """The length of the sinogram in its file."""
        layout = self.layout
        return self.tof_bins * layout.planes * layout.views * layout.positions * self.dtype.itemsize

    @property
    def spare_bytes(self) -> int:
        """The length of what follows the sinogram and any delayeds in the file."""
        last = self.delayeds or self
        return self.header.file(DATA).stat().st_size - last.offset_bytes - last.size_bytes

    @property
    def delayeds(self) -> "SinogramFile | None":
        """The delayeds that Siemens stores after the prompts, if the header lists them."""
        header, types = self.header, _scan_data_types(self.header)
        if not (found := [n for n, name in enumerate(types, 1) if name in ("randoms", "delayeds")]):
            return None
        after = self.offset_bytes + self.size_bytes
        start = header.count(f"data offset in bytes [{found[0]}]", after, after, most=2**60)
        has_times = header.file(DATA).stat().st_size - start >= self.size_bytes
        return _whole(replace(self, offset_bytes=start, tof_bins=self.tof_bins if has_times else 1))

    def read(self, views: Array) -> Array:
        """Return rising views as float32 (view, position, plane), summed over times of flight."""
        layout, start = self.layout, self.offset_bytes
        values = np.zeros((layout.planes, len(views), layout.positions), np.float32)
        firsts = np.cumsum([0, *(segment.planes for segment in layout.segments)])
        runs = np.split(np.arange(len(views)), np.flatnonzero(np.diff(views) != 1) + 1)
        row_bytes = layout.positions * self.dtype.itemsize
        with reading(self.header.path, "a sinogram"), self.header.file(DATA).open("rb") as stream:
            for segment in self.stored * self.tof_bins:
                own = values[firsts[layout.segments.index(segment)] :][: segment.planes]
                for run in runs:
                    self._add(own[:, run[0] : run[-1] + 1], stream, start, int(views[run[0]]))
                start += segment.planes * layout.views * row_bytes
        values *= np.float32(self.scale)
        return values.transpose(1, 2, 0)

    def _add(self, target: Array, stream: BinaryIO, start: int, view: int) -> None:
        """Add a segment's (plane, view, position) values, from `view` on."""
        planes, views, positions = target.shape

        def rows(first: int, count: int) -> Array:
            stream.seek(start + first * positions * self.dtype.itemsize)
            data = stream.read(count * positions * self.dtype.itemsize)
            return np.frombuffer(data, self.dtype).reshape(count, positions)

        with np.errstate(over="ignore", invalid="ignore"):  # the callers refuse what is no number
            if self.is_by_view:
                block = rows(view * planes, views * planes).reshape(views, planes, positions)
                target += block.swapaxes(0, 1)
            else:
                for plane in range(planes):
                    target[plane] += rows(plane * self.layout.views + view, views)


def header_at(path: Path) -> Header | None:
    """Return the Interfile header at a path, or the one beside a binary file that names it."""
    suffix = path.suffix
    for file in path, path.with_name(f"{path.name}.hdr"), path.with_suffix(f".h{suffix[1:]}"):
        if not file.is_file() or file.stat().st_size > MAX_HEADER_BYTES:
            continue
        if b"interfile" not in head_of(file, 8192).lower().replace(b"\0", b""):
            continue
        with suppress(InputError):
            header = _header_in(read_text(file), file)
            if "interfile" in header.entries and (file == path or header.file(DATA) == path):
                return header
    return None


def _header_in(text: str, path: Path) -> Header:
    """Return a header's entries up to its end. As in STIR, a repeated key's last value counts.

    A backslash continues a line. Our own entries are comments to other programs.
    """
    text = re.sub(r"\\[ \t]*\n", "", text).replace("\n; sinoflow ", "\nsinoflow ")
    text = re.split(r"(?im)^[ \t]*!?end of interfile", re.sub(r"[ \t]+;.*", "", text))[0]
    filled = (line for line in text.split("\n")[::-1] if not line.rstrip().endswith(":="))
    return Header(path, header_in(text, path).entries | header_in("\n".join(filled), path).entries)


def is_sinogram(header: Header) -> bool:
    """Return whether a header is a PET sinogram's, and not of list mode, an image or SPECT."""
    is_image = header.text("PET data type", "").lower() == "image"
    is_list = "LM event and tag words format (bits)" in header
    return not (is_image or is_list or "direction of rotation" in header)


def open_sinogram(source: Source) -> SinogramFile:
    """Return the sinogram of a header, or of a binary file with its header beside it."""
    if len(files := source.named_files()) > 1:
        raise InputError(f"{source} is {len(files)} files. Name one sinogram's Interfile header.")
    with reading(source, "a sinogram"):
        if not ((header := header_at(files[0])) and is_sinogram(header)):
            raise InputError(f"{source} is no PET sinogram in Interfile. Name its .hs or .s.hdr.")
        return _whole(_described(header))


def corrections_in(header: Header) -> list[str]:
    """Return the corrections that the header says were applied, but for the arc's."""
    return [name for name in _listed(header, "applied corrections") if not _is_neutral(name)]


def _is_neutral(correction: str) -> bool:
    return plain_name(correction) in (*_ARC, "none")


def _whole(file: SinogramFile) -> SinogramFile:
    path, needed = file.header.file(DATA), file.offset_bytes + file.size_bytes
    if not (size := path.stat().st_size):
        raise InputError(
            f"{path} is empty, so {file.header.path.name} is a template. Name a header with data."
        )
    if size < needed:
        raise InputError(
            f"{path} has {size:,} bytes, and {file.header.path.name} describes {needed:,}. Copy "
            "both files again."
        )
    return file


def _described(header: Header) -> SinogramFile:
    _check_kind(header)
    cylinder, axes = cylinder_of(header), _axes(header)
    stored = _segments(header, axes, cylinder)
    views, positions = (
        header.count(f"matrix size [{axes[name]}]") for name in ("view", "position")
    )
    if cylinder.detectors // 2 % views or positions > 2 * cylinder.detectors:
        raise InputError(
            f"{header.path} has {views} views of {positions} bins, which are not those of "
            f"{cylinder.detectors} detectors, nor sums of them. Give the data before rebinning."
        )
    layout = Layout(cylinder, tuple(sorted(stored)), views, positions, _arc_bin_mm(header, axes))
    times = f"matrix size [{axes['time']}]" if "time" in axes else "number of TOF time bins"
    tof_bins = header.count(times, 1, most=_MOST_TOF_BINS) if _has_times(axes) else 1
    offset = header.count("data offset in bytes", 0, least=0)
    offset = header.count("data offset in bytes [1]", offset, least=0)
    is_by_view = axes["view"] > axes["plane"]
    file = SinogramFile(
        header, layout, stored, is_by_view, _dtype(header), offset, tof_bins, _scale(header)
    )
    if not file.delayeds and file.spare_bytes >= file.size_bytes:
        size = header.file(DATA).stat().st_size
        raise InputError(
            f"{header.file(DATA)} has {size:,} bytes, and {header.path.name} describes only "
            f"{file.size_bytes:,}. Check 'number of bytes per pixel' and the matrix sizes."
        )
    return file


def _has_times(axes: dict[str, int]) -> bool:
    """Return whether there may be times of flight. Siemens need not give them an axis."""
    return "time" in axes or "segment" not in axes


def _check_kind(header: Header) -> None:
    """Refuse data that are not one plain sinogram."""
    header.file(DATA)
    if header.text("compression", "off").lower() not in ("off", "none"):
        raise InputError(
            f"{header.path}: '%compression' is on, and Siemens' compression is not read. Unpack "
            "the sinogram with Siemens' intfcompr, or give the scan's list mode."
        )
    if "number of normalization components" in header:
        raise InputError(
            f"{header.path} holds the components of a Siemens normalisation, which are not read. "
            "Expand them to a sinogram, as STIR's correct_projdata does."
        )
    for key in "number of time frames", "total number of data sets":
        if header.count(key, 1, least=0) > 1:
            raise InputError(f"{header.path}: '{key}' is above 1. Give each a header of its own.")
    if "contin" in header.text("horizontal bed translation", "").lower():
        raise InputError(f"{header.path} is of a moving bed. Give a scan of one bed position.")
    if (types := _scan_data_types(header)) and re.search("net|true", types[0]):
        raise InputError(
            f"{header.path} holds net trues, which are not Poisson counts. Give the prompts."
        )


def _scan_data_types(header: Header) -> list[str]:
    count = header.count("number of scan data types", 0, least=0, most=16)
    return [header.text(f"scan data type description [{n + 1}]", "").lower() for n in range(count)]


def _axes(header: Header) -> dict[str, int]:
    """Return each axis's number in the header. The one numbered 1 varies fastest."""
    count = header.count("number of dimensions", least=3, most=5)
    labels = [header.text(f"matrix axis label [{n + 1}]") for n in range(count)]
    roles = {label: role for role, known in _AXES.items() for label in known}
    names = [roles.get(plain_name(label), "") for label in labels]
    is_usual = names[0] == "position" and set(names[1:3]) == {"view", "plane"}
    is_stirs = names[3:] in (["segment"], ["segment", "time"])
    if not (is_usual and (is_stirs or (names[1] == "view" and names[3:] in ([], ["time"])))):
        raise InputError(
            f"{header.path} has the axes {', '.join(labels)[:200]}, which are not a sinogram's in "
            "an order that STIR or Siemens writes. Check 'matrix axis label'."
        )
    return {name: n for n, name in enumerate(names, 1)}


def _segments(header: Header, axes: dict[str, int], cylinder: Cylinder) -> tuple[Segment, ...]:
    """Return the segments in the file's order."""
    rings, sizes = cylinder.rings, f"matrix size [{axes['plane']}]"
    if "segment" in axes:
        keys = *(f"{end}imum ring difference per segment" for end in ("min", "max")), sizes
        count = header.count(f"matrix size [{axes['segment']}]", most=2 * rings - 1)
        columns = zip(*(_integers(header, key, count) for key in keys), strict=True)
        segments = [Segment(min(one, other), max(one, other), n) for one, other, n in columns]
    else:
        most = header.count("maximum ring difference", least=0, most=rings - 1)
        segments = segments_of(header.count("axial compression"), most, rings)
        if "segment table" in header:
            table = _integers(header, "segment table", len(segments))
            segments = [own._replace(planes=n) for own, n in zip(segments, table, strict=True)]
        if (planes := sum(segment.planes for segment in segments)) != header.count(sizes):
            raise InputError(
                f"{header.path}: its segments have {planes:,} planes, but '{sizes}' is "
                f"{header.count(sizes):,}. Check '%axial compression' and '%segment table'."
            )
    before = -rings
    for least, most, planes in sorted(segments):
        spare = Segment.whole(least, most, rings).planes - planes
        if least <= before or most >= rings or not 0 < planes < 4 * rings or spare % 2:
            raise InputError(
                f"{header.path}: the segment of ring differences {least} to {most} overlaps "
                f"another, or its {planes} planes do not lie on {rings} rings. Check the segments "
                "and 'number of rings'."
            )
        before = most
    return tuple(segments)


def _arc_bin_mm(header: Header, axes: dict[str, int]) -> float | None:
    """Return the bins' width if they are arc-corrected, as STIR's are unless it says otherwise."""
    applied = [plain_name(name) for name in _listed(header, "applied corrections")]
    if not (set(applied) & set(_ARC) or (not applied and "segment" in axes)):
        return None
    if "segment" not in axes:
        return header.positive("scale factor (mm/pixel) [1]")
    keys = "effective central bin size (cm)", "default bin size (cm)"
    if not (widths_cm := [width for key in keys if (width := header.number(key, 0)) > 0]):
        raise InputError(
            f"{header.path} is arc-corrected, or does not say that it is not. Add the line "
            f"'{keys[0]}', or else 'applied corrections := {{None}}'."
        )
    return 10 * widths_cm[0]


def _dtype(header: Header) -> np.dtype:
    name, size = header.text("number format"), header.count("number of bytes per pixel")
    kind, sizes = _FORMATS.get(plain_name(name), ("", ()))
    order = plain_name(header.text("imagedata byte order", "BIGENDIAN"))  # Interfile's default
    if size not in sizes or order not in ("bigendian", "littleendian"):
        raise InputError(
            f"{header.path}: {name[:40]!r} of {size} bytes, {order[:40]}, is not read. Set 'number "
            "format' to float, signed integer or unsigned integer, with its size and byte order."
        )
    return np.dtype(f"{'>' if order == 'bigendian' else '<'}{kind}{size}")


def _scale(header: Header) -> float:
    keys = "image scaling factor [1]", "image scaling factor", "quantification units"
    if not (key := next((key for key in keys if key in header), None)):
        return 1.0
    each = (Header(header.path, {plain_name(key): text}) for text in _listed(header, key))
    if len(factors := {own.positive(key) for own in each}) != 1:
        raise InputError(f"{header.path}: '{key}' differs between segments. Save it as float.")
    return factors.pop()


def _listed(header: Header, key: str) -> list[str]:
    """Return the items of an entry such as {1, 2, 3}."""
    return [item.strip() for item in header.text(key, "").strip("{} ").split(",") if item.strip()]


def _integers(header: Header, key: str, count: int) -> list[int]:
    items = _listed(header, key)
    if len(items) != count or not all(re.fullmatch(r"[-+]?[0-9]{1,9}", item) for item in items):
        raise InputError(
            f"{header.path}: '{key}' must list {count} whole numbers, one for each segment."
        )
    return [int(item) for item in items]
