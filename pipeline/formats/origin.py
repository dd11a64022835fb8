"""Where a result came from. Every image file, artifact and report says so."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Origin:
    """The scan's name, the release of sinoflow, and the run."""

    scan: str
    release: str
    run: str
    """The hash of all the run's data and settings. So a true repeat has the same one."""

    def __str__(self) -> str:
        return f"scan {self.scan}, sinoflow {self.release}, run {self.run}"
