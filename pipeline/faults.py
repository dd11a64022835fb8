"""Turns any failure, ours or the system's, into one message."""

import errno

from sinoflow.pipeline.errors import SinoflowError


def is_disk_full(error: BaseException) -> bool:
    """Return whether an error means that the disk or the user's quota is full."""
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def explain(error: BaseException) -> str:
    """Return one message for a failure, with its cure where there is one."""
    if isinstance(error, MemoryError):
        return "Out of memory. Give a lower --memory, so that more of the work waits on disk."
    if is_disk_full(error):
        return (
            f"The disk is full ({error}). Free some with `sinoflow store prune`, or name another "
            "--store or --out. The same command then goes on from here."
        )
    known = isinstance(error, (SinoflowError, OSError))
    return str(error) if known else f"{type(error).__name__}: {error}"
