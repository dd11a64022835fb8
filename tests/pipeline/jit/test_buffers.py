import numpy as np
import pytest

from sinoflow.pipeline.jit.buffers import LEAST_BYTES, empty, recycling

SHAPE = 2, LEAST_BYTES // 8


def test_memory_is_reused_only_when_its_last_view_has_gone():
    with recycling():
        first = empty(SHAPE)
        first[...] = 7
        address, view = first.ctypes.data, first[1, ::2].T
        del first
        second = empty(SHAPE)
        second[...] = 0
        assert (view == 7).all()
        del view
        third = empty(SHAPE)
        assert (third.ctypes.data, third[0, 0]) == (address, 7)


@pytest.mark.parametrize("shape", [(0, 3), (5,), (7, 3), SHAPE])
def test_arrays_start_on_a_cache_line(shape):
    for dtype in np.float32, np.float16:
        array = empty(shape, dtype)
        assert (array.shape, array.dtype) == (shape, dtype)
        assert not array.size or array.ctypes.data % 64 == 0
