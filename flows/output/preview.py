"""preview.png in --out shows the newest slice while a long run is under way."""

import base64
import time
from contextlib import suppress
from pathlib import Path

from sinoflow.flows.output.delivery import RECORDS, Delivery
from sinoflow.flows.terminal import tell
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.report.figures import thumbnail_base64
from sinoflow.tasks.work import Work

NAME, COMMAND, MOST_SIDE = "preview.png", "preview", 1024
GAP_S = 30.0  # before the first picture, and between two


class PreviewFile:
    """The picture of one run. No fault in writing it harms the run, nor a user's own file."""

    def __init__(self, work: Work, out: Path, tells: bool) -> None:
        self._work, self._delivery, self._tells = work, Delivery(out, COMMAND), tells
        self._due, self._shown = time.monotonic() + GAP_S, ""

    def update(self) -> None:
        """Write the newest picture, if there is a new one and it is due."""
        previews = [status.preview for status in self._work.statuses.values() if status.preview]
        if not previews or time.monotonic() < self._due or previews[-1][1] == self._shown:
            return
        (plane, self._shown), self._due = previews[-1], time.monotonic() + GAP_S
        picture = base64.b64decode(thumbnail_base64(plane, min(2 * max(plane.shape), MOST_SIDE)))
        with suppress(InputError, OSError):
            self._delivery.deliver({NAME: picture})
            if self._tells:
                tell(f"{'preview':<12} {self._shown} is in {self._delivery.out / NAME}")
                self._tells = False

    def remove(self) -> None:
        """Remove the picture of this run or of a killed one, now that the report has better."""
        if (self._delivery.out / RECORDS / f"{COMMAND}.record").exists():
            with suppress(InputError, OSError):
                self._delivery.deliver({})
