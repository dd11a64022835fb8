"""What the public functions on arrays give back: during a reconstruction, and at its end."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from sinoflow.pipeline.errors import InvalidValue
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.solve.result import Result, Settings, Stop


@dataclass(frozen=True)
class Reconstruction:
    """A reconstructed image, with a record of how it was made."""

    image: Array  # (z, y, x), in 1/mm for CT and as an activity for PET
    costs: list[float]  # the cost before each iteration
    passes: float  # forward plus back projections of all the data, divided by two
    settings: Settings  # what was chosen from the data
    warnings: list[str]
    findings: dict[str, float] = field(default_factory=dict)  # of the calibration, as in run.json
    geometry: Any = None  # for CT, the `Geometry` with the offset and the poses that were found


@dataclass(frozen=True)
class Iteration:
    """What a callback is shown after each iteration."""

    number: int  # from 1
    image: Array  # (z, y, x): the result's image, if the run were to stop here
    cost: float  # as this iteration met it, so that it is `costs[number - 1]` of the result


#: It is called after each iteration. If it returns True, the run stops there.
Callback = Callable[[Iteration], object]


def check_callback(callback: object) -> None:
    """Refuse a callback that cannot be called with one argument, before any long work."""
    if callback is None:
        return
    if not callable(callback):
        raise InvalidValue(
            f"callback must be a function of one Iteration, not a {type(callback).__name__}."
        )
    try:
        signature = inspect.signature(callback)
    except (TypeError, ValueError):  # some built-in functions have none
        return
    try:
        signature.bind(None)
    except TypeError:
        raise InvalidValue(
            f"callback takes {signature}. Give a function of one Iteration, which has the "
            "number, the image and the cost."
        ) from None


def stop_by(callback: Callback | None, finished: Callable[[Blocks], Array]) -> Stop | None:
    """Return a callback as the driver calls it. `finished` makes the result's image."""
    if callback is None:
        return None

    def stop(result: Result) -> bool:
        answer = callback(Iteration(result.iterations, finished(result.image), result.costs[-1]))
        # A lambda that plots or prints returns anything, so only a true truth value counts.
        if getattr(answer, "ndim", None) == 0 and hasattr(answer, "item"):
            answer = answer.item()
        return answer is True

    return stop
