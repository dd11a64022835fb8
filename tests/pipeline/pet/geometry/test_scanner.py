"""Tests of scanners built from arrays of blocks and from tables of crystals."""

import numpy as np
import pytest
from pydantic import ValidationError

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.pet.geometry.boxes import DEPTH, box_vectors
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from tests.pipeline.pet.scanners import box_of_panels, scanner, write_table


def test_crystals_are_numbered_by_layer_then_ring_then_around():
    made = scanner({"layers": 2, "first_angle_deg": 90, "centre_mm": [1, 2, 3]})
    positions = made.table().positions_mm
    # Layer 1, ring 5, crystal 2 of block 3, which lies toward -x.
    assert positions[(1 * 8 + 5) * 96 + 3 * 8 + 2] == pytest.approx([1 - 77, 2 + 6, 3 + 8])
    # The insert starts after both layers. Its first block is at 195°.
    first = 30.5 * np.exp(1j * np.radians(195)) * (1 - 6j / 30.5)
    assert positions[2 * 8 * 96] == pytest.approx([first.real, first.imag, -10])


def test_the_presets_are_the_scanner_of_the_thesis():
    ring, insert = build_scanner(ScannerSpec(preset="biograph40-insert")).detectors
    assert (ring.numbers.shape, insert.numbers.shape) == ((39, 624), (26, 182))
    assert np.ptp(ring.spans_mm) == 41 * 4
    assert np.ptp(insert.spans_mm) == 27 * 2
    assert build_scanner(ScannerSpec(preset="biograph40")).types == ["SS"]
    with pytest.raises(ValidationError, match="Did you mean 'biograph40'"):
        ScannerSpec(preset="biograph4")


def test_a_pose_turns_the_insert_about_its_centre_then_shifts_it():
    insert = {"centre_mm": [0, 5, 0]}
    before = scanner(insert=insert).table().positions_mm
    pose = {"shift_mm": [1, 2, 3], "rotation_deg": [0, 0, 90]}
    after = scanner(insert=insert, pose=pose).table().positions_mm
    x, y, z = before[-1]
    assert after[-1] == pytest.approx([-(y - 5) + 1, x + 5 + 2, z + 3])
    assert after[0] == pytest.approx(before[0])


@pytest.mark.parametrize(
    ("ring", "insert", "message"),
    [
        ({"radius_mm": 55}, {}, r"arrays\[0\]: blocks \d+ and \d+ overlap"),
        ({"blocks": [13, 2], "angle_step_deg": 30}, {}, "blocks 0 and 12 overlap"),
        ({}, {"block_pitch_z_mm": 9}, r"arrays\[1\]: blocks overlap along z"),
        ({}, {"centre_mm": [0, -32, 0]}, "of 'insert' overlap"),
    ],
)
def test_overlapping_blocks_are_refused(ring, insert, message):
    with pytest.raises(InputError, match=message):
        scanner(ring, insert)


def test_a_table_in_any_order_gives_the_same_crystals_as_the_arrays(tmp_path):
    made = scanner()
    order = np.random.default_rng(0).permutation(made.crystals)
    table = made.table()
    sizes = dict(zip(("width", "height", "depth"), table.size_mm[order].T, strict=True))
    path = write_table(
        tmp_path / "t.csv", table.positions_mm[order], array=table.array[order], **sizes
    )
    read = build_scanner(ScannerSpec(table=path))
    assert read.table().positions_mm == pytest.approx(table.positions_mm[order], abs=1e-3)
    for one, other in zip(read.detectors, made.detectors, strict=True):
        assert one.has_rings
        assert one.spans_mm == pytest.approx(other.spans_mm)
        columns = made.places[order[one.numbers[0]], 2]
        facing = (box_vectors(one.columns, DEPTH) * box_vectors(other.columns[columns], DEPTH)).sum(
            axis=1
        )
        assert np.median(facing) > 0.9999
        assert facing.min() > 0.96


def test_flat_panels_face_the_way_they_stand(tmp_path):
    path = write_table(tmp_path / "t.csv", box_of_panels())
    (panels,) = build_scanner(ScannerSpec(table=path, crystal_mm=(4, 4, 10))).detectors
    assert box_vectors(panels.columns[:20], DEPTH) == pytest.approx(np.tile([1, 0, 0], (20, 1)))


def test_a_table_in_centimetres_or_without_sizes_says_so(tmp_path):
    path = write_table(tmp_path / "t.csv", box_of_panels() / 10)
    with pytest.raises(InputError, match=r"overlap.*in mm"):
        build_scanner(ScannerSpec(table=path, crystal_mm=(4, 4, 10)))
    with pytest.raises(InputError, match=r"scanner\.crystal_mm"):
        build_scanner(ScannerSpec(table=path))


def test_the_safir_table_is_found_to_lie_in_rings(shared_data):
    table = str(shared_data / "pet-safir" / "crystal_map_front.txt")
    spec = ScannerSpec(table=table, crystal_mm=(2.2, 2.2, 12), positions="front")
    (ring,) = build_scanner(spec).detectors
    assert ring.numbers.shape == (91, 180)
    assert ring.bore_mm == pytest.approx(63.02, abs=0.02)
