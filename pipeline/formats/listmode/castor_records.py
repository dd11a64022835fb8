"""The records of CASToR's data files, in list mode, as a histogram, or of a normalisation.

Attenuation and normalisation are corrections, which multiply the counts. Randoms and scatter are
rates, in counts a second. So is the calibration a correction, which gives Bq/mL for lengths in mm.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.headers import Header, header_of, plain_name
from sinoflow.pipeline.grid import Array

DATA = "Data filename"
_FLAGS = {
    "attenuation": "Attenuation correction flag",
    "scatter": "Scatter correction flag",
    "randoms": "Random correction flag",
    "normalisation": "Normalization correction flag",
}
_TOF = "TOF information flag"
OWN_RESOLUTIONS = "Per event TOF resolution flag"
_MODES = {
    **dict.fromkeys(("list", "listmode", "0"), "list"),
    **dict.fromkeys(("histogram", "histo", "1"), "histogram"),
    **dict.fromkeys(("normalization", "norm", "2"), "normalisation"),
}


@dataclass(frozen=True)
class DataFile:
    """A header, and the layout of its records."""

    header: Header
    mode: str
    """One of "list", "histogram" and "normalisation"."""
    terms: tuple[str, ...]
    """Those of attenuation, scatter, randoms and normalisation that each record holds."""
    dtype: np.dtype

    @property
    def has_tof(self) -> bool:
        """Whether the counts and the scatter are resolved by time of flight."""
        return bool(self.header.nonzero(_TOF))

    @property
    def calibration(self) -> float:
        """The calibration factor, which is 1 if there is none."""
        return self.header.positive("Calibration factor", 1)

    def values(self, records: Array, name: str) -> Array:
        """Return a term of some records, or a histogram's "counts", over all times of flight."""
        values = records["bins"][name] if self._is_binned(name) else records[name][:, None]
        if not (np.isfinite(values).all() and (values >= 0).all()):
            raise InputError(
                f"{self.header.file(DATA)} holds {name} values that are negative or no numbers. "
                f"Check the flags in {self.header.path.name}, or export the file again."
            )
        return np.asarray(values.sum(axis=1), np.float32)

    def _is_binned(self, name: str) -> bool:
        return self.mode == "histogram" and name in ("counts", "scatter")


def mode_of(header: Header) -> str | None:
    """Return "list", "histogram" or "normalisation", or None for a mode that is not known."""
    return _MODES.get(plain_name(header.text("Data mode", "")))


def data_file(path: Path) -> DataFile:
    """Return the data file of a header, or of a binary file with its header beside it."""
    header = header_of(path, ".cdh", DATA)
    kind, stated = header.text("Data type", "PET").upper(), header.text("Data mode").lower()
    if kind not in ("PET", "0") or not (mode := mode_of(header)):
        raise InputError(f"{header.path} holds {kind} {stated} data. Give PET list mode.")
    if header.count("Maximum number of lines per event", 1) > 1:
        raise InputError(f"{header.path} has several lines an event. Export it uncompressed.")
    names = ("attenuation", "normalisation") if mode == "normalisation" else _FLAGS
    terms = tuple(name for name in names if _flag(header, _FLAGS[name]))
    events, size = header.count("Number of events"), header.file(DATA).stat().st_size
    dtypes = [_record(header, mode, terms, real) for real in ("<f4", "<f8")]  # as it was compiled
    if not (fitting := [dtype for dtype in dtypes if size == events * dtype.itemsize]):
        raise InputError(
            f"{header.file(DATA)} has {size:,} bytes, but {events:,} events with the flags of "
            f"{header.path.name} need {events * dtypes[0].itemsize:,}. Copy both files again."
        )
    return DataFile(header, mode, terms, fitting[0])


def _flag(header: Header, key: str) -> int:
    return header.count(key, 0, least=0, most=1)


def _record(header: Header, mode: str, terms: tuple[str, ...], real: str) -> np.dtype:
    def reals(*names: str) -> list[tuple[str, str]]:
        return [(name, real) for name in names if name in terms]

    fields: list[tuple]
    if mode == "normalisation":
        fields = [*reals("attenuation", "normalisation")]
    elif mode == "histogram":
        bins = header.count("Histo TOF number of bins", 1, most=4096) if _flag(header, _TOF) else 1
        fields = [("ms", "<u4"), *reals("attenuation", "randoms", "normalisation")]
        fields.append(("bins", [("counts", real), *reals("scatter")], (bins,)))
    else:
        unread = _flag(header, OWN_RESOLUTIONS)
        unread += 2 * header.text("POI capability", "").count("1")  # each end's, along each axis
        fields = [("ms", "<u4"), *reals("attenuation")]
        # The kind is true, scattered or random. All kinds are prompts.
        fields += [("kind", "u1")] * _flag(header, "Coincidence kind flag")
        fields += [*reals("scatter", "randoms", "normalisation")]
        fields += [("tof_ps", real)] * _flag(header, _TOF)  # the arrival at a less that at b
        fields.append(("unread", real, (unread,)))
    return np.dtype([*fields, ("a", "<u4"), ("b", "<u4")])
