"""The counts and the background that a user gives to `reconstruct_pet`, checked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from sinoflow.pipeline.arguments import numbers, shaped
from sinoflow.pipeline.errors import InvalidValue
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.arrays.events import EventList
from sinoflow.pipeline.pet.arrays.factors import check_not_negative, reader_of, sinograms_of
from sinoflow.pipeline.pet.arrays.scanner import Setup
from sinoflow.pipeline.pet.corrections.data_model import DataModel


def counts_of(setup: Setup, data: object, tof_ps: object) -> EventList | dict[str, Array]:
    """Return the events, or the sinogram of each type that `data` holds."""
    data = data if isinstance(data, Mapping) else numbers(data, "data")
    if not isinstance(data, Mapping) and data.ndim != 3:
        if data.shape[1:] != (2,):
            shapes = ", ".join(f"{setup.shape(kind)} for {kind}" for kind in setup.lines)
            raise InvalidValue(
                f"data has shape {data.shape}. Give events as (event, 2), or a sinogram of "
                f"{shapes}."
            )
        return EventList.checked(setup, data, tof_ps, "data")
    if tof_ps is not None:
        raise InvalidValue("tof_ps: times belong to events, and data is a sinogram. Remove it.")
    kinds = [kind for kind in setup.lines if not isinstance(data, Mapping) or kind in data]
    sinograms = sinograms_of(setup, data, "data", kinds or list(setup.lines))
    for kind in kinds:  # counts cannot be the same along an axis, as a term can
        shaped(data[kind] if isinstance(data, Mapping) else data, "data", setup.shape(kind), kind)
    return sinograms


@dataclass(frozen=True, eq=False)
class Additive:
    """The mean randoms and scatter: in each type's bins, or for each event, or not at all."""

    sinograms: dict[str, Array]
    of_events: Array | None = None

    @classmethod
    def checked(
        cls, setup: Setup, kinds: list[str], given: object, events: EventList | None
    ) -> "Additive":
        """Return the argument `additive`."""
        if given is None:
            return cls({})
        given = given if isinstance(given, Mapping) else numbers(given, "additive")
        if events is None or isinstance(given, Mapping) or given.ndim != 1:
            return cls(sinograms_of(setup, given, "additive", kinds))
        values = shaped(given, "additive", (len(events),), "the list of events")
        check_not_negative(values, "additive")
        if np.isnan(values).any():
            raise InvalidValue("additive holds NaN. Give each event's mean randoms and scatter.")
        return cls({}, values.astype(np.float32))

    @property
    def is_given(self) -> bool:
        """Whether there is a background of either kind."""
        return bool(self.sinograms) or self.of_events is not None


def with_counts(data_model: DataModel, counts: Array, background: Array | None) -> DataModel:
    """Return a model with its prompts and background. A bin that is NaN in either is masked."""
    data_model = replace(data_model, prompts=reader_of(counts))
    if background is not None:
        data_model = replace(data_model, randoms=reader_of(background))
    known = [own for own in (counts, background) if own is not None and np.isnan(own.min())]
    weights = (lambda views, own=own: ~np.isnan(own[views]) for own in known)
    return replace(data_model, weights=tuple(weights))


def prompts_in(data_model: DataModel) -> int:
    """Return the sum of a model's prompts, without those in unused bins."""
    lines = data_model.lines
    blocks = (data_model.prompts(views)[lines.has_pair(views)] for views in lines.view_blocks())
    return math.ceil(sum(block.sum(dtype=float) for block in blocks))
