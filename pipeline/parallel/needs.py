"""An estimate of what a whole run needs."""

from dataclasses import dataclass

LARGER_VOXELS = "Or use larger voxels, or bin or crop the data."


@dataclass(frozen=True)
class Needs:
    """A run's time on two cores, and its memory and disk. The memory is that of its arrays."""

    seconds: float
    whole_bytes: float  # with all in memory
    disk_bytes: float
    least_bytes: float  # with as much on disk as can be
    client_bytes: float  # for the stages that make no image, which no cluster takes over
    spilling: tuple[float, float] | None = None  # the time and the disk, if not all is in memory
    cure: str = LARGER_VOXELS  # for too little memory, besides more of it

    @classmethod
    def in_memory(
        cls, seconds: float, memory_bytes: float, disk_bytes: float, cure: str = LARGER_VOXELS
    ) -> "Needs":
        """Return the needs of a run that holds all its arrays in its own process."""
        return cls(seconds, memory_bytes, disk_bytes, memory_bytes, memory_bytes, cure=cure)
