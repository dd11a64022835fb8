"""What no reader accepts, and how a library's failure becomes a message."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from sinoflow.pipeline.errors import InputError, SinoflowError

MAX_FRAMES = 10**7
MAX_FRAME_PIXELS = 2**29
MAX_STACK_PIXELS = 2**42
MAX_VOLUME_VOXELS = 2**31
MAX_LIST_NUMBERS = 10**8
MAX_CRYSTALS = 2**24
MAX_TEXT_BYTES = 2**28
MAX_LINE_CHARACTERS = 2**24
FINEST_PS, COARSEST_PS = 5, 5000  # of any scanner's resolution in time


def check_size(name: object, shape: Sequence[int], limit: int, what: str) -> None:
    """Refuse a claimed shape before anything of that size is allocated."""
    if min(shape, default=1) < 1:
        raise InputError(f"{name} is empty: its shape is {tuple(shape)}. Export it again.")
    if math.prod(int(side) for side in shape) > limit:
        raise InputError(
            f"{name} claims a size of {' × '.join(map(str, shape))}, above the limit of "
            f"{limit:,} {what}. Its header is damaged, or it must be split."
        )


@contextmanager
def reading(name: object, kind: str) -> Iterator[None]:
    """Report any failure as the file's: on damaged bytes, parsers raise errors of every type."""
    try:
        yield
    except SinoflowError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        reason = error.strerror or error
        raise InputError(f"{name} cannot be opened: {reason}. Check the path.") from error
    except MemoryError as error:
        raise InputError(
            f"{name} cannot be read as {kind}: it claims more than the memory holds. Its header is "
            "damaged, or it must be split."
        ) from error
    except Exception as error:
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{name} cannot be read as {kind}: {reason.rstrip('.')}. "
            "Check that the file is whole and of this kind."
        ) from error
