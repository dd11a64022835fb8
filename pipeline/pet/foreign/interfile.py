"""An Interfile scan: its prompts, and its terms as they are meant, bin by bin."""

from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace
from functools import cached_property

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.interfile.facts import OWN_FIELD
from sinoflow.pipeline.formats.interfile.reading import SinogramFile, open_sinogram
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.foreign.conventions import PairSums, are_means
from sinoflow.pipeline.pet.foreign.matching import matched
from sinoflow.pipeline.pet.foreign.rebinning import Rebinning
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.progress import Progress

WIDEST_RANGE = 1e6  # beyond it, a factor is what programs put in place of 0 or of infinity
UNDERSHOOT = 0.01  # of an additive term's peak: interpolation may take it so far below 0
STRAY = 0.01  # of the prompts


def open_term(source: Source, key: str, prompts: SinogramFile) -> SinogramFile:
    """Return a term's file, after refusing one whose bins are not those of the prompts."""
    file = open_sinogram(source)
    own, other = file.layout, prompts.layout
    differences = {
        "scanner": not np.allclose(astuple(own.cylinder), astuple(other.cylinder), 1e-3, 1e-3),
        "segments": own.segments != other.segments,
        "views": own.views != other.views,
        "tangential positions": own.positions != other.positions,
        "arc correction": not np.isclose(own.arc_bin_mm or 0, other.arc_bin_mm or 0, 1e-3),
        "bins of time of flight": file.tof_bins not in (1, prompts.tof_bins),
    }
    if names := [name for name, differs in differences.items() if differs]:
        raise InputError(
            f"data.{key}: {source} differs from {prompts.header.path.name} in its "
            f"{' and '.join(names)}. Give a term with the bins of the prompts."
        )
    return file


@dataclass(frozen=True)
class Factors:
    """A multiplicative term. `typical` is its usual value in the file, on bins with counts."""

    file: SinogramFile
    typical: float
    is_reciprocal: bool = False

    @classmethod
    def of(cls, file: SinogramFile, prompts: SinogramFile) -> "Factors":
        """Return the term as the file has it."""
        views = np.unique(np.linspace(0, file.layout.views - 1, 5).astype(int))
        values = file.read(views) / file.tof_bins
        is_usable = np.isfinite(values) & (values > 0)
        counted = values[is_usable & (prompts.read(views) > 0)]
        chosen = counted if len(counted) else values[is_usable]
        if (typical := float(np.median(chosen)) if len(chosen) else 1.0) < 1e-30:
            raise InputError(
                f"data.multiplicative: {file.header.path} holds values of about {typical:.1g}, "
                "which no efficiency is. Check 'imagedata byte order' and 'number format'."
            )
        return cls(file, typical)

    def __call__(self, views: Array) -> Array:
        """Return some views' efficiencies, which are 0 for a bin that counts nothing."""
        values = self.file.read(views) / np.float32(self.file.tof_bins)
        if not (values >= 0).all():
            raise InputError(
                f"data.multiplicative: {self.file.header.path} has values that are negative or no "
                "numbers. Give 0 for a bin that counts nothing, and check its byte order."
            )
        is_live = (values > self.typical / WIDEST_RANGE) & (values / WIDEST_RANGE < self.typical)
        kept = np.where(is_live, values, np.float32(1))
        return np.asarray((1 / kept if self.is_reciprocal else kept) * is_live)


@dataclass(frozen=True)
class Background:
    """An additive term. Called with some views, it returns their mean counts."""

    file: SinogramFile
    factors: Factors | None
    is_in_counts: bool = False

    def __call__(self, views: Array) -> Array:
        """Return (view, position, plane) counts, which are 0 in a bin that counts nothing."""
        values, factors = self.file.read(views), self.factors(views) if self.factors else 1
        values = np.where(factors > 0, values, np.float32(0))  # a division by 0 may have filled it
        if not (np.isfinite(values).all() and values.min() >= -UNDERSHOOT * values.max()):
            raise InputError(
                f"data.additive: {self.file.header.path} holds values that are negative or no "
                "numbers. Give the mean randoms and scatter, and check its byte order."
            )
        return np.asarray(values.clip(0) * (1 if self.is_in_counts else factors))


@dataclass(frozen=True)
class Survey:
    """Where the counts of a file lie."""

    total: float
    in_gaps: float
    outside_field: float
    beyond_rings: float
    planes: Array
    has_fractions: bool


@dataclass(frozen=True, eq=False)
class SinogramScan:
    """The prompts of a file, and the lines that they are laid onto."""

    file: SinogramFile
    lines: Lines
    progress: Progress

    @cached_property
    def rebinning(self) -> Rebinning:
        """The relation of the file's bins to the lines."""
        layout = self.file.layout
        match = matched(self.lines.a, layout.cylinder, self.file.header.path)
        return Rebinning(self.lines, match, layout)

    def survey(self, file: SinogramFile) -> Survey:
        """Return the sums of the prompts or the delayeds, after checking that they are counts."""
        rebinning, has_fractions = self.rebinning, False
        is_real = rebinning.column_pairs > 0
        across = np.stack([~is_real, is_real & ~rebinning.is_in_field, rebinning.is_in_field])
        sums = np.zeros((3, file.layout.planes))
        for views in rebinning.view_blocks():
            self.progress(views[0], file.layout.views, "checking the counts")
            counts = file.read(views)
            if not (np.isfinite(counts).all() and counts.min() >= 0):
                raise InputError(
                    f"{file.header.path} holds counts that are negative or no numbers. Give the "
                    "prompts with nothing subtracted, and check 'imagedata byte order'."
                )
            has_fractions = has_fractions or bool((counts != np.rint(counts)).any())
            sums += [counts[own[views]].sum(axis=0, dtype=float) for own in across]
        if sums.sum() > 1e15 or 0 < sums.sum() < 1e-20:
            raise InputError(
                f"{file.header.path} holds {sums.sum():.2g} counts, which no scan has. Check "
                "'imagedata byte order' and 'number format'."
            )
        is_ring = rebinning.ring_pairs > 0
        return Survey(
            sums.sum(),
            sums[0].sum() + sums[1:, ~is_ring].sum(),
            sums[1, is_ring].sum(),
            sums[2, is_ring] @ (1 - rebinning.plane_shares[is_ring]),
            sums[2],
            has_fractions,
        )

    def sign_of_line_integrals(self, survey: Survey) -> str:
        """Return words for why our model of the crystals does not hold, if there are any."""
        signs = {
            "its scanner is STIR's ideal cylinder, with no blocks": self.lines.a.per_block == (1, 1)
            and OWN_FIELD not in self.file.header,
            "it is arc-corrected": bool(self.file.layout.arc_bin_mm),
            "its values are not whole numbers": survey.has_fractions,
            "it has counts in the gaps between blocks": survey.in_gaps > STRAY * survey.total,
            "its planes are means over their ring pairs": self.has_means(survey),
        }
        return next((words for words, is_there in signs.items() if is_there), "")

    def has_means(self, survey: Survey) -> bool | None:
        """Return whether each plane is the mean of its ring pairs, or None if they do not tell."""
        counts = self.all_ring_pairs, self.rebinning.ring_pairs
        found = {are_means(survey.planes, own) for own in counts} - {None}
        return any(found) if found else None

    @property
    def all_ring_pairs(self) -> Array:
        """The number of ring pairs in each of the file's planes, with those of gaps."""
        planes = self.file.layout.plane_of
        return np.bincount(planes[planes >= 0], minlength=self.file.layout.planes)

    def pair_sums(
        self, factors: Factors | None, terms: Callable[[Array], Sequence[Array]]
    ) -> tuple[PairSums, list[Array]]:
        """Return each pair's sums over the bins that count: of the prompts, and of some terms."""
        rebinning, parts = self.rebinning, []
        shares = rebinning.plane_shares
        for views in rebinning.view_blocks():
            self.progress(views[0], self.file.layout.views, "checking the term")
            counts = self.file.read(views)
            is_live = factors(views) > 0 if factors else np.ones(counts.shape, bool)
            parts.append([(own * is_live) @ shares for own in (counts, is_live, *terms(views))])
        prompts, live, *more = map(rebinning.pair_sums, np.concatenate(parts, axis=1))
        return PairSums(self.lines, prompts, live), more

    def logarithms(self, factors: Factors) -> tuple[PairSums, Array]:
        """Return the sums of the prompts, and of the logarithm of a term as its file has it."""
        plain = replace(factors, is_reciprocal=False)
        sums, (logs,) = self.pair_sums(plain, lambda views: [np.log(plain(views).clip(1e-37))])
        return sums, logs
