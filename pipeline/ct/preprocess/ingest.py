"""This module reads a scan's files as oriented, cropped and binned frames, with their geometry."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.preprocess.flats import Combined, about_frames, combined
from sinoflow.pipeline.ct.preprocess.framing import Framing, framed
from sinoflow.pipeline.ct.preprocess.offset import SEARCH_SHARE
from sinoflow.pipeline.ct.preprocess.stated_geometry import geometry_of
from sinoflow.pipeline.ct.preprocess.weights import harmonic_means, like_views, without_left_out
from sinoflow.pipeline.ct.vectors.regular import upright_flips
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.arrays import saved_stage_in
from sinoflow.pipeline.formats.facts import Facts
from sinoflow.pipeline.formats.frames import stack_of
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.stacks import Role, Stack, open_stack, open_with_axes
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.spec.ct import CtData
from sinoflow.pipeline.spec.ct_geometry import CtGeometry
from sinoflow.pipeline.store.artifact import Artifact, CorruptArtifact

CHUNK_PIXELS = 1 << 22


@dataclass(frozen=True)
class Frames:
    """The files of [data], opened by their headers and checked against each other."""

    data: CtData
    views: Stack
    fields: dict[str, Stack]  # flat, dark, scatter and weights, where they are files

    @classmethod
    def open(cls, data: CtData) -> "Frames":
        """Open the files that [data] names, reading only their headers, and check them."""
        name = "counts" if data.counts else "line_integrals"
        views = open_field(data, name, "counts")
        roles: dict[str, Role] = {"flat": "flat", "dark": "dark", "scatter": "flat"}
        roles["weights"] = "flat"
        fields = {
            key: open_field(data, key, role, views.shape[1:])
            for key, role in roles.items()
            if isinstance(getattr(data, key), Source)
        }
        return cls.of(data, views, fields)

    @classmethod
    def of(cls, data: CtData, views: Stack, fields: dict[str, Stack]) -> "Frames":
        """Check the stacks against each other, whether they are files or arrays in memory."""
        name, fields = "counts" if data.counts else "line_integrals", dict(fields)
        weights = fields.pop("weights", None)
        for key, stack in fields.items():
            if views.shape[1] == 1 and stack.shape[0] == 1 and stack.shape[2] == views.shape[2]:
                # Frames of one row each, saved as a matrix.
                stack = fields[key] = stack_of(
                    stack.name, stack.read(0, 1)[0], rows_are_frames=True
                )
            if stack.shape[1:] != views.shape[1:]:
                raise InputError(
                    f"data.{key}: {stack.name} has frames of "
                    f"{stack.shape[1]} × {stack.shape[2]}, but "
                    f"data.{name} has {views.shape[1]} × {views.shape[2]}. They must be alike."
                )
        if "scatter" in fields and fields["scatter"].shape[0] not in (1, views.shape[0]):
            raise InputError(
                f"data.scatter: give one frame, or one for each of {views.shape[0]} views."
            )
        if weights:
            fields["weights"] = like_views(weights, views)
            views, fields = without_left_out(views, fields)
        frames = cls(data, views, fields)
        if frames.has_own_flats and data.tube_ma is not None:
            raise InputError(
                "data.tube_ma: data.flat has a frame for each view, and so already holds the "
                "source's output. Remove tube_ma."
            )
        if min(frames.shape[1:]) < 1 or frames.shape[2] < 2 or views.shape[0] < 2:
            raise InputError(
                f"data.{name}: {views.name} gives (view, row, "
                f"channel) = {frames.shape}, too few to "
                "reconstruct. Check data.axes and data.bin."
            )
        return frames

    @property
    def has_own_flats(self) -> bool:
        """Return whether each view has a flat of its own."""
        return "flat" in self.fields and self.fields["flat"].shape[0] == self.views.shape[0]

    @property
    def facts(self) -> Facts:
        """Return what the views' files state, with the warnings about all files."""
        warnings = (text for s in (self.views, *self.fields.values()) for text in s.facts.warnings)
        return Facts(self.views.facts.by_key, tuple(warnings))

    @property
    def is_reordered(self) -> bool:
        """Return whether any file's axes were put in order by their names."""
        return any(stack.is_reordered for stack in (self.views, *self.fields.values()))

    @property
    def detector(self) -> tuple[int, int]:
        """Return the whole detector's rows and channels, before cropping and binning."""
        rows, channels = self.views.shape[1:]
        return (channels, rows) if self.data.transpose else (rows, channels)

    @property
    def kept(self) -> list[tuple[int, int]]:
        """Return the start and the stop of the rows, and of the channels, that the crop keeps."""
        spans = []
        for name, size in zip(("crop_rows", "crop_channels"), self.detector, strict=True):
            start, stop = getattr(self.data, name) or (0, size)
            if not start < stop <= size:
                raise InputError(f"data.{name}: give a rising range within 0 to {size}.")
            spans.append((start, stop))
        return spans

    @property
    def shape(self) -> tuple[int, int, int]:
        """Return the shape as (view, row, channel), after cropping and binning."""
        pairs = zip(self.kept, self.data.bin, strict=True)
        rows, channels = ((stop - start) // merged for (start, stop), merged in pairs)
        return self.views.shape[0], rows, channels

    @property
    def step(self) -> int:
        """Return the number of frames that are read at a time."""
        return min(max(CHUNK_PIXELS // (self.detector[0] * self.detector[1]), 1), self.shape[0])

    def arranged(self, frames: Array) -> Array:
        """Return a file's frames transposed, flipped, cropped and binned: (frame, row, channel).

        Binning takes the mean, so a flat's level stays as it is.
        """
        data, (_, rows, channels) = self.data, self.shape
        frames = frames.transpose(0, 2, 1) if data.transpose else frames
        frames = frames[:, :: -1 if data.flip_rows else 1, :: -1 if data.flip_channels else 1]
        (row, _), (channel, _) = self.kept
        frames = frames[:, row:, channel:][:, : rows * data.bin[0], : channels * data.bin[1]]
        if data.bin != (1, 1):
            blocks = frames.reshape(len(frames), rows, data.bin[0], channels, data.bin[1])
            return np.asarray(blocks.mean(axis=(2, 4), dtype=np.float32))
        small = frames.dtype.kind in "iu" and frames.dtype.itemsize <= 2
        return np.ascontiguousarray(frames, None if small else np.float32)

    @property
    def weights(self) -> Stack | None:
        """Return the user's weights, arranged as the views are: one frame, or one for each."""
        if (stack := self.fields.get("weights")) is None:
            return None
        return replace(
            stack,
            shape=(stack.shape[0], *self.shape[1:]),
            load=lambda start, stop: harmonic_means(self.arranged, stack.read(start, stop)),
        )

    def chunks(self, stack: Stack | None = None, multiple: int = 1) -> Iterator[tuple[int, Array]]:
        """Yield each chunk's first index and its arranged frames, by default those of the views.

        All chunks but the last hold a multiple of so many frames.
        """
        stack, length = stack or self.views, max(self.step // multiple, 1) * multiple
        for start in range(0, stack.shape[0], length):
            stop = min(start + length, stack.shape[0])
            firsts = range(start, stop, self.step)
            parts = [self.arranged(stack.read(n, min(n + self.step, stop))) for n in firsts]
            yield start, parts[0] if len(parts) == 1 else np.concatenate(parts)

    def field(self, name: str) -> Combined:
        """Return the mean (row, channel) frame of "flat", "dark" or "scatter", in counts."""
        if (stack := self.fields.get(name)) is None:
            level = getattr(self.data, name)
            level = self._air_level() if level == "auto" else level
            return Combined(np.full(self.shape[1:], level, np.float32))
        if name == "dark" or (name == "flat" and not self.has_own_flats):
            return combined(
                lambda n: self.arranged(stack.read(n, n + 1))[0], stack.shape[0], name == "dark"
            )
        sums, counts = np.zeros((2, *self.shape[1:]))
        for _, chunk in self.chunks(stack):
            sums += chunk.sum(axis=0, dtype=float, where=np.isfinite(chunk))
            counts += np.isfinite(chunk).sum(axis=0)
        return Combined((sums / np.where(counts > 0, counts, np.nan)).astype(np.float32))

    def flat_and_dark(self) -> tuple[Array, Array, dict[str, float], list[str]]:
        """Return the two mean frames, with findings and warnings about what they leave out."""
        found = {name: self.field(name) for name in ("flat", "dark")}
        findings = {
            "bad_field_frames": float(sum(len(own.left_out) for own in found.values())),
            "field_zingers": float(sum(own.zingers for own in found.values())),
        }
        warnings = [
            about_frames(name, own.left_out, self.fields[name].shape[0])
            for name, own in found.items()
            if own.left_out
        ]
        return found["flat"].frame, found["dark"].frame, findings, warnings

    def _air_level(self) -> float:
        """Return the count in air: the median of the brightest strip of channels in a few views."""
        picks = np.unique(np.linspace(0, self.shape[0] - 1, 12).astype(int))
        views = self.arranged(self.views.select(picks).read(0, len(picks)))
        strips = np.array_split(views, min(32, views.shape[2]), axis=2)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of masked strips
            levels = np.nanmax([np.nanmedian(s, axis=(1, 2)) for s in strips], axis=0)
            return float(np.nanmedian(levels))

    def geometry(self, table: CtGeometry) -> Geometry:
        """Return the geometry of the whole detector."""
        return geometry_of(table, self.views.shape[0], *self.detector, self.views.name)

    def framed(self, whole: Geometry, tilt_deg: float) -> tuple["Frames", Geometry, Framing]:
        """Return the frames to read, the geometry of the views made of them, and the framing.

        Of a tilted detector, the rows beside the crop that its upright rows cross are read too.
        Frames whose vectors run against a circle's rows or channels are read in reverse.
        """
        if whole.is_free and any(flips := upright_flips(whole.poses)):
            upright = Framing(flips=flips).flipped(whole)
            frames, geometry, framing = self._flipped(flips).framed(upright, tilt_deg)
            return frames, geometry, replace(framing, flips=flips)
        geometry, framing = framed(whole, self.kept, self.data.bin, tilt_deg)
        if framing.find_offset and abs(geometry.channel_offset) > SEARCH_SHARE * geometry.channels:
            geometry = replace(geometry, channel_offset=0.0)  # the better guess until it is found
        if not geometry.is_free and abs(geometry.channel_offset) >= geometry.channels / 2:
            axis = (whole.channels - 1) / 2 - whole.channel_offset
            raise InputError(
                f"data.crop_channels: the axis, on channel {axis:g}, is not among those that are "
                "kept. Widen the crop. geometry.channel_offset counts from the whole detector's "
                "middle."
            )
        (first, _), merged = self.kept[0], self.data.bin[0]
        low, high = framing.source_rows(geometry, (0, geometry.rows))
        low = max(min(low, 0), -(first // merged))
        high = min(max(high, geometry.rows), (whole.rows - first) // merged)
        if (low, high) == (0, geometry.rows):
            return self, geometry, framing
        rows = first + low * merged, first + high * merged
        wider = replace(self, data=self.data.model_copy(update={"crop_rows": rows}))
        return wider, geometry, framing.starting_at(low, 0)

    def _flipped(self, flips: tuple[bool, bool]) -> "Frames":
        """Return the very same pixels, with the rows or the channels in reverse."""
        changes: dict[str, object] = {}
        for n, name in enumerate(("rows", "channels")):
            if flips[n]:
                start, size = self.kept[n][0], self.detector[n]
                stop = start + self.shape[n + 1] * self.data.bin[n]
                changes[f"crop_{name}"] = (
                    None if stop - start == size else (size - stop, size - start)
                )
                changes[f"flip_{name}"] = not getattr(self.data, f"flip_{name}")
        return replace(self, data=self.data.model_copy(update=changes))


def open_field(data: CtData, key: str, role: Role, frame: tuple[int, int] | None = None) -> Stack:
    """Open the file of one key of [data]. All but the views are told the shape of their `frame`."""
    source = getattr(data, key)
    try:
        if stage := saved_stage_in(source):
            from sinoflow.pipeline.portable.frames import saved_frames

            return saved_frames(source, stage, key)
        if derived := _derived_frames(source, data.transpose):
            return derived
        if data.axes:
            return open_with_axes(source, data.axes, role, data.raw, key, frame)
        return open_stack(source, role, data.raw, key, not data.transpose)
    except InputError as error:
        raise InputError(f"data.{key}: {error}") from error


def _derived_frames(source: Source, as_stored: bool) -> Stack | None:
    """Return a sinogram that is named within a `calibrate` artifact, which only derives it."""
    artifact, name = Artifact(source.path), (source.inner or "").strip("/")
    with suppress(CorruptArtifact):  # it is some other zarr, or no zarr at all
        if name in artifact.derived:
            order = (0, 1, 2) if as_stored else (0, 2, 1)
            views, height, width = (artifact.shape(name)[axis] for axis in order)

            def load(start: int, stop: int) -> Array:
                return artifact.slices(name, start, stop).transpose(order)

            return Stack(str(source), (views, height, width), np.dtype(np.float32), load)
    return None
