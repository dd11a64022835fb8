"""Further arrays, flat panels and unequal layers."""

import numpy as np
import pytest
from pydantic import ValidationError

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.pet.geometry.lines import Binning, build_lines
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.pet.projector.choice import ProjectorSettings, build_projector
from sinoflow.pipeline.pet.simulate.events import Simulator
from sinoflow.pipeline.pet.sorting import sort_events
from sinoflow.pipeline.spec.pet import PetData, Simulation
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.spec.shapes import Shape
from tests.pipeline.pet.scanners import (
    RING,
    box_of_panels,
    crystals_of,
    events,
    scanner,
    write_table,
)

BOX = {
    "blocks": [8, 1],
    "panels": 4,
    "crystals": [10, 8],
    "crystal_mm": [4, 4, 10],
    "radius_mm": 50,
}
PHOSWICH = {"crystal_mm": [4, 4, 20], "layers_mm": [6, 14], "mu_per_mm": [0.04, 0.09]}


def test_panels_lie_flat_whether_they_are_blocks_or_arrays_of_a_table(tmp_path):
    assert scanner(BOX, None).table().positions_mm == pytest.approx(box_of_panels())
    side = np.arange(640) // 20 % 4
    path = write_table(tmp_path / "box.csv", box_of_panels(), array=10 * side)
    made = build_scanner(ScannerSpec(table=path, crystal_mm=(4, 4, 10)))
    assert made.types == ["KK", "KJ", "KI", "KS", "JJ", "JI", "JS", "II", "IS", "SS"]
    for n, detector in enumerate(made.detectors):
        assert detector.columns[:, 9:11] @ [1, 1j] == pytest.approx([1j**n] * 20)
        assert detector.bore_mm == pytest.approx(50, abs=0.1)
    lines, whole = (build_lines(own, Binning()) for own in (made, scanner(BOX, None)))
    assert sum(own.size for own in lines.values()) == whole["SS"].size


def test_events_of_four_arrays_go_to_their_own_lines():
    heads = [BOX | {"blocks": [1, 1], "panels": 1, "first_angle_deg": 90 * n} for n in range(4)]
    made = build_scanner(ScannerSpec(arrays=heads))
    limits = PetData(max_ring_difference={"is": 1, "KI": 3})
    lines, random = build_lines(made, Binning.of(limits)), np.random.default_rng(0)
    steepest = {kind: abs(np.diff(own.rings)).max() for kind, own in lines.items()}
    assert steepest == {"KJ": 7, "KI": 3, "KS": 1, "JI": 7, "JS": 1, "IS": 1}
    counts = {
        kind: random.poisson(0.3, (len(own.pairs), own.planes)) for kind, own in lines.items()
    }
    ends = np.hstack(
        [[np.repeat(e.ravel(), counts[k].ravel()) for e in crystals_of(lines[k])] for k in lines]
    )
    data = sort_events([events(*random.permuted(ends, axis=0))], made, lines, "events")
    for kind, own in lines.items():
        assert np.array_equal(data.prompts[kind][own.has_pair(np.arange(own.views))], counts[kind])
        assert data.tally["kept"][kind]["prompts"] == counts[kind].sum()
        assert set(made.type_of(*crystals_of(own)).ravel()) == {made.types.index(kind)}


@pytest.mark.parametrize("kernel", ["factorised", "general"])
def test_each_layer_of_a_phoswich_stops_what_the_closed_form_says(kernel):
    pair = {"blocks": [2, 1], "crystals": [1, 1], "radius_mm": 4000} | PHOSWICH
    (lines,) = build_lines(made := scanner(pair, None), Binning()).values()
    settings, support = ProjectorSettings(kernel=kernel, rays=512), np.ones((4, 4), bool)
    factors = build_projector(lines, Grid((4, 4, 4), (2, 2, 2)), support, settings).factors
    stopped = np.array([1 - np.exp(-0.24), np.exp(-0.24) * (1 - np.exp(-1.26))])
    expected = (16 * stopped[made.detectors[0].layer_of[lines.pairs]]).prod(1) / (
        2 * np.pi * 8020**2
    )
    assert factors(np.arange(4))[:, 0] == pytest.approx(expected, rel=0.01)


def test_the_simulator_shares_photons_between_a_phoswichs_layers_and_kills_whole_blocks():
    heads = {"blocks": [2, 1], "crystals": [8, 8], "radius_mm": 200} | PHOSWICH
    spec = ScannerSpec(arrays=[heads])
    point = Shape(shape="box", size_mm=(0.1, 0.1, 0.1), bq_per_ml=1e12)
    chunks = [chunk for chunk, _ in Simulator(spec, Simulation()).scan([point], 3)]
    in_front = np.concatenate([chunk.crystal_a for chunk in chunks]) < 128
    assert in_front.mean() == pytest.approx(-np.expm1(-0.24) / -np.expm1(-1.5), abs=0.03)
    assert (Simulator(spec, Simulation(dead_blocks=[(0, 1, 0)])).efficiencies == 0).sum() == 128


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"layers_mm": [8, 10]}, "layers_mm add up to 18 mm"),
        ({"layers_mm": [8, 12], "layers": 3}, "layers and layers_mm disagree"),
        ({"mu_per_mm": [0.08, 0.05]}, "2 values for 1 layers"),
        ({"panels": 5}, "12 blocks around do not make 5 equal panels"),
        ({"block_pitch_mm": 33}, "Set panels too"),
        ({"panels": 2, "block_pitch_mm": 30}, "a panel's blocks overlap"),
        ({"panels": 4, "radius_mm": 40}, "blocks .* overlap by"),
        ({"pose": {"shift_mm": [1, 0, 0]}}, "the first array sets the frame"),
    ],
)
def test_an_array_that_cannot_be_built_is_refused(changes, words):
    with pytest.raises((InputError, ValidationError), match=words):
        build_scanner(ScannerSpec(arrays=[RING | changes]))
