"""A `Calibrated` scan has the corrected views, and all that was found out about their geometry."""

from dataclasses import dataclass, field, replace

import numpy as np

from sinoflow.pipeline.ct import advice
from sinoflow.pipeline.ct.alignment.verdict import Verdict
from sinoflow.pipeline.ct.checks.diagnosis import Diagnosis
from sinoflow.pipeline.ct.geometry import Geometry, with_poses
from sinoflow.pipeline.ct.layout import Outline
from sinoflow.pipeline.ct.preprocess.corrected import CorrectedViews
from sinoflow.pipeline.ct.sinogram import Sinogram
from sinoflow.pipeline.grid import Array


@dataclass(frozen=True)
class Calibrated:
    """A calibrated scan: its views, and what belongs to them."""

    views: CorrectedViews
    geometry: Geometry  # with the offset and the poses that were found
    outline: Outline
    diagnosis: Diagnosis = field(default_factory=lambda: Diagnosis(0.0, []))
    #: What conjugate rays say of a circle's or a helix's axis: its offset, and any warnings.
    best_offset: float | None = None
    about_axis: tuple[str, ...] = ()
    verdict: Verdict | None = None  # if the poses were refined
    remarks: tuple[str, ...] = ()  # warnings that cast no doubt on the geometry

    @property
    def is_measured(self) -> Array:
        """Return a mask of the views that were not left out."""
        return np.asarray(self.views.corrector.output > 0)

    @property
    def blank(self) -> Array:
        """Return the (channel, row) photons in air."""
        frames = self.views.corrector.blank_photons[None]
        return np.ascontiguousarray(self.views.framing.upright(frames, self.geometry)[0].T)

    @property
    def doubts(self) -> list[str]:
        """Return the warnings about the geometry and the fit."""
        if self.diagnosis.is_of_path:  # what was concluded from the stated path no longer holds
            return self.diagnosis.warnings
        return list(self.about_axis) or self.diagnosis.warnings

    @property
    def warnings(self) -> list[str]:
        """Return all warnings of the calibration."""
        is_stated = not self.diagnosis.is_of_path or self.diagnosis.may_be_stated
        about_path = advice.about_angles(self.geometry, self.is_measured) if is_stated else []
        return [*self.views.corrector.warnings, *about_path, *self.remarks, *self.doubts]

    @property
    def findings(self) -> dict[str, float]:
        """Return the numbers that run.json and the report list."""
        own = {
            "channel_offset": self.views.framing.spec_offset(self.geometry.channel_offset),
            "detector_tilt_deg": self.views.framing.tilt_deg,
            "unexplained": self.diagnosis.unexplained,
            "doubts": float(len(self.doubts)),
        }
        return self.views.corrector.findings | own | (self.verdict.findings if self.verdict else {})

    def whole_geometry(self, stated: Geometry) -> Geometry:
        """Return the `stated` geometry of the whole detector, with all that was found."""
        framing = self.views.framing
        moves = self.verdict.moves if self.verdict else None
        if not (moves or framing.find_offset or framing.tilt_deg):
            return stated
        whole = replace(
            stated,
            channel_offset=self.findings["channel_offset"],
            row_offset=stated.row_offset + self.findings.get("pose_row_offset", 0),
        )
        if not (self.geometry.is_posed or stated.is_posed or framing.tilt_deg):
            return whole
        return with_poses(whole, framing.whole_vectors(self.geometry).reshape(-1, 4, 3))

    def sinogram(self) -> Sinogram:
        """Return the scan as a sinogram, whose rays are corrected whenever they are read."""
        corrector = self.views.corrector
        scatter = corrector.reader.raw.scatter
        has_scatter = bool(callable(scatter) or np.any(scatter))
        photons = corrector.findings["typical_photons"]
        is_opaque = bool(corrector.findings.get("is_opaque"))
        noise = corrector.noise_variance, photons, corrector.log_scale, corrector.output
        return Sinogram(self.geometry, self.views.read, self.blank, has_scatter, *noise, is_opaque)
