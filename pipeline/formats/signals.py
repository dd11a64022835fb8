"""A signal of breathing or of the heart, as a scan's own file or a table of times holds it."""

from dataclasses import dataclass
from typing import Literal

from sinoflow.pipeline.grid import Array


@dataclass(frozen=True, eq=False)
class Signal:
    """Samples in order of time, on the clock of the scan's events."""

    kind: Literal["amplitude", "triggers", "gates"]
    """amplitude: `values` samples a curve, such as a belt's length.
    triggers: each time starts a cycle, and `values` is empty.
    gates: from each time to the next, the events belong to the gate `values`, counted from 0.
    A negative number is no gate."""
    time_s: Array
    values: Array
    origin: str
    """Words for where it was read, such as "the respiratory tags in scan.l"."""
