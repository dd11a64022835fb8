"""The flags that several commands share."""

from pathlib import Path
from typing import TypedDict


class Choices(TypedDict, total=False):
    """The flags that a command passes on to `flows.run` or `flows.plan` as they are."""

    store: Path
    protocol: Path | None
    until: str | None
    redo: str | None
    workers: int | None
    scheduler: str | None
    memory: int | str | None
