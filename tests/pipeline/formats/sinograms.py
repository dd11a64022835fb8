"""Writes Interfile sinograms by STIR's description of them, with no code of the product."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Ring:
    """A cylinder and its bins. Its sinograms are (plane, view, position), by rising segment."""

    detectors: int = 64
    rings: int = 6
    positions: int = 36
    span: int = 1
    mashing: int = 1
    offset_deg: float = 0.0
    most: int = 5
    radius_mm: float = 42
    depth_mm: float = 3
    ring_mm: float = 4

    @property
    def segments(self):
        """The ring differences of each segment, in the order 0, −1, +1."""
        found = [list(range(-(self.span // 2), self.span // 2 + 1))]
        for first in range(self.span // 2 + 1, self.most + 1, self.span):
            own = list(range(first, min(first + self.span, self.most + 1)))
            found += [[-d for d in own[::-1]], own]
        return found

    def ring_pairs(self, segment):
        """The ring pairs of each plane of a segment."""
        pairs = [(r, r + d) for d in segment for r in range(self.rings) if 0 <= r + d < self.rings]
        return [[p for p in pairs if sum(p) == total] for total in sorted(set(map(sum, pairs)))]

    @property
    def planes(self):
        return [plane for segment in sorted(self.segments) for plane in self.ring_pairs(segment)]

    @property
    def ends(self):
        """Both detectors of each unmashed (view, position)."""
        view, place = np.indices((self.detectors // 2, self.positions))
        place = place - self.positions // 2
        first, second = view + (place >> 1), view - ((place + 1) >> 1) + self.detectors // 2
        return first % self.detectors, second % self.detectors

    def point_mm(self, detector, ring):
        """STIR's x is R sin ψ, its y −R cos ψ, and its z rises with the ring. Ours are opposite."""
        psi = 2 * np.pi * detector / self.detectors + np.radians(self.offset_deg)
        reach_mm, z_mm = (
            self.radius_mm + self.depth_mm,
            (ring - (self.rings - 1) / 2) * self.ring_mm,
        )
        axes = np.broadcast_arrays(reach_mm * np.sin(psi), -reach_mm * np.cos(psi), z_mm)
        return -np.stack(axes, axis=-1)

    def sinogram(self, of_line):
        """The sum over each bin's lines of of_line(first detector, its ring, second, its ring)."""
        first, second = self.ends
        planes = [sum(of_line(first, r, second, s) for r, s in plane) for plane in self.planes]
        return np.reshape(planes, (len(planes), -1, self.mashing, self.positions)).sum(axis=2)

    def scanner_lines(self):
        return (
            f"Number of rings := {self.rings}\nNumber of detectors per ring := {self.detectors}\n"
            f"Inner ring diameter (cm) := {self.radius_mm / 5}\n"
            f"Average depth of interaction (cm) := {self.depth_mm / 10}\n"
            f"Distance between rings (cm) := {self.ring_mm / 10}\n"
            f"View offset (degrees) := {self.offset_deg}\n"
        )

    def stored(self, values, segments, is_by_view=False):
        sizes = [len(self.ring_pairs(segment)) for segment in sorted(self.segments)]
        parts = np.split(values, np.cumsum(sizes)[:-1])
        parts = [parts[sorted(self.segments).index(segment)] for segment in segments]
        return np.concatenate([(p.swapaxes(0, 1) if is_by_view else p).ravel() for p in parts])


def chords_mm(start, stop, centre_mm, radius_mm):
    """The lengths of lines within a ball."""
    direction = (stop - start) / np.linalg.norm(stop - start, axis=-1, keepdims=True).clip(1e-9)
    miss_mm = np.linalg.norm(np.cross(np.subtract(centre_mm, start), direction), axis=-1)
    return 2 * np.sqrt((radius_mm**2 - miss_mm**2).clip(0))


def number_lines(dtype):
    dtype = np.dtype(dtype)
    name = {"f": "float", "i": "signed integer", "u": "unsigned integer"}[dtype.kind]
    return (
        f"imagedata byte order := {'BIG' if dtype.byteorder == '>' else 'LITTLE'}ENDIAN\n"
        f"!number format := {name}\n!number of bytes per pixel := {dtype.itemsize}\n"
    )


def braces(values):
    return "{ " + ",".join(map(str, values)) + "}"


def save_stir(path, ring, values, dtype="<f4", is_by_view=True, is_sorted=True, skip=0, more=""):
    """`values` may have times of flight as a first axis."""
    segments = sorted(ring.segments) if is_sorted else ring.segments
    times = values.reshape(-1, *values.shape[-3:])
    data = np.concatenate([ring.stored(own, segments, is_by_view) for own in times])
    path.with_suffix(".s").write_bytes(bytes(skip) + data.astype(dtype).tobytes())
    view, plane = (3, 2) if is_by_view else (2, 3)
    timing = f"matrix axis label [5] := timing positions\n!matrix size [5] := {len(times)}\n"
    path.write_text(
        f"!INTERFILE  :=\nname of data file := C:\\scans\\{path.stem}.s\n; a remark := 1\n"
        f"!PET data type := Emission\napplied corrections := {{None}}\n{number_lines(dtype)}"
        f"data offset in bytes[1] := {skip}\nnumber of dimensions := {4 + (len(times) > 1)}\n"
        f"{timing * (len(times) > 1)}matrix axis label [4] := segment\n"
        f"!matrix size [4] := {len(segments)}\nmatrix axis label [{view}] := view\n"
        f"!matrix size [{view}] := {values.shape[-2]}\n"
        f"matrix axis label [{plane}] := axial coordinate\n"
        f"!matrix size [{plane}] := {braces(len(ring.ring_pairs(s)) for s in segments)}\n"
        f"matrix axis label [1] := tangential coordinate\n!matrix size [1] := {ring.positions}\n"
        f"minimum ring difference per segment := {braces(s[0] for s in segments)}\n"
        f"maximum ring difference per segment := \\\n {braces(s[-1] for s in segments)}\n"
        f"{ring.scanner_lines()}{more}!END OF INTERFILE :=\n"
    )
    return path


def save_siemens(path, ring, prompts, delayeds, scanner=None):
    """`prompts` may have times of flight as a first axis."""
    times = prompts.reshape(-1, *delayeds.shape)
    data = [ring.stored(own, ring.segments).astype("<i2") for own in (*times, delayeds)]
    np.concatenate(data).tofile(path.with_suffix(""))
    path.write_text(
        f"!INTERFILE:=\n%SMS-MI version number:=3.4\n!name of data file:={path.stem}\n"
        f"%compression:=off\nisotope name:=F-18\n%patient orientation:=FFS\n{number_lines('<i2')}"
        "number of dimensions:=3\nmatrix axis label [1]:=bin\nmatrix axis label [2]:=projection\n"
        f"matrix axis label [3]:=plane\nmatrix size [1]:={ring.positions}\n"
        f"matrix size [2]:={delayeds.shape[1]}\nmatrix size [3]:={len(delayeds)}\n"
        f"%axial compression:={ring.span}\n%maximum ring difference:={ring.most}\n"
        f"%segment table:={braces(len(ring.ring_pairs(s)) for s in ring.segments)}\n"
        f"applied corrections:=\n%number of TOF time bins:={len(times)}\n"
        "number of scan data types:=2\nscan data type description [1]:=prompts\n"
        "scan data type description [2]:=randoms\ndata offset in bytes [1]:=0\n"
        f"data offset in bytes [2]:={2 * prompts.size}\n!image duration (sec):=300\n"
        f"{scanner or ring.scanner_lines()}END OF INTERFILE :=\n"
    )
    return path
