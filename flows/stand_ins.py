"""Puts the files of `[given]` into a flow's graph, in place of the stages that they name."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING, Any

from sinoflow.pipeline.spec.given import Given
from sinoflow.tasks.stage import Step
from sinoflow.tasks.task import StageTask

if TYPE_CHECKING:
    from sinoflow.pipeline.portable.given import GivenFile


@dataclass(frozen=True)
class StandIns:
    """Called with a stage's name and arguments, it returns the step for its file, or None.

    A step runs only if the last one leads back to it. So what only the replaced stage needed is
    neither run nor asked for.
    """

    given: Given
    modality: str
    module: str  # with a task for each stage. It imports xarray, so it waits for the first file.
    describe_scanner: Callable[[], Mapping[str, Any]]

    @cached_property
    def scanner(self) -> Mapping[str, Any]:
        """The facts by which a file of another scanner is known."""
        return self.describe_scanner()

    def __call__(self, stage: str, *args: object) -> Step | None:
        """Return the step, after refusing a file of another stage or scanner."""
        if not (source := self.given.files.get(stage)):
            return None
        open_given(self.given, self.modality, stage).check_same("scanner", self.scanner)
        task: StageTask = getattr(import_module(self.module), stage)
        return task.step(source, self.scanner, *args)


def open_given(given: Given, modality: str, stage: str) -> "GivenFile":
    """Open the headers of a stage's file. Only a scan that has one waits for xarray's import."""
    from sinoflow.pipeline.portable.given import GivenFile

    return GivenFile.open(given.files[stage], modality, stage)
