"""What a page holds of an image that is too large for it."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sinoflow.pipeline import Grid
from sinoflow.pipeline.formats import volume
from sinoflow.pipeline.grid import resample
from sinoflow.pipeline.report.page import page
from sinoflow.pipeline.report.viewer.pieces import pieces_of, read_pieces
from sinoflow.pipeline.report.viewer.section import Viewer

sizes = st.tuples(st.integers(4, 60), st.integers(4, 60), st.integers(1, 40))


@given(sizes, st.floats(0.2, 5), st.integers(30, 20_000), st.data())
def test_pieces_fit_their_room_and_hold_the_voxels_at_their_places(size, slice_mm, room, data):
    grid = Grid(size, (1, 1, slice_mm), (3, -2, 5))
    home = [data.draw(st.integers(0, count - 1)) for count in size]
    pieces = pieces_of(grid, home, room)
    assert sum(math.prod(piece.count) for piece in pieces) <= room

    def ramp(own):
        return own.axis_mm(0) + 3 * own.axis_mm(1)[:, None] + 7 * own.axis_mm(2)[:, None, None]

    for piece, values in zip(pieces, read_pieces(ramp(grid), pieces), strict=True):
        assert all(at in piece.indices(axis) for axis, at in enumerate(home))
        assert np.allclose(values, ramp(piece.grid_in(grid)), atol=1e-3)


def test_an_image_is_resampled_in_blocks_as_it_is_whole(monkeypatch):
    monkeypatch.setattr(volume, "BLOCK_VOXELS", 100)
    source, target = Grid((9, 8, 7), (1, 1, 2)), Grid((6, 7, 20), (1.5, 1, 0.9), (1, 0, 2))
    image = np.random.default_rng(0).random(source.shape, np.float32)
    blocks = [block for _, block in volume.blocks_of(volume.resampled(image, source, target))]
    covered = resample(np.ones_like(image), source, target) > 0.999
    expected = np.where(covered, resample(image, source, target), np.nan)
    assert np.allclose(np.concatenate(blocks), expected, atol=1e-6, equal_nan=True)


@pytest.mark.long
def test_a_page_leaves_room_for_its_plots_within_25_mb_though_its_first_slice_misleads():
    grid, random = Grid((200, 200, 150), (1, 1, 1)), np.random.default_rng(0)
    noise = random.integers(0, 0x7E000000, (2, *grid.shape), np.uint32).view(np.float32)
    noise[:, 75] = 0
    section = Viewer({"A": noise[0], "B": noise[1]}, grid, "1/mm").section("")
    assert "reduced" in section.text
    assert 10e6 < len(page("", [section]).encode()) < 23.5e6
