"""The warning of events that miss the field."""

import numpy as np
import pytest

from sinoflow.pipeline.formats.events import write_events
from tests.flows.test_pet import reconstruct, simulate
from tests.pipeline.pet.scanners import RING, events


@pytest.mark.parametrize(("delayeds", "said"), [(0, ["40%"]), (4000, [])])
def test_the_share_that_misses_the_field_leaves_out_the_randoms(tmp_path, delayeds, said):
    scan = simulate(tmp_path, {"arrays": [RING]}, simulation={"duration_s": 0.1})
    random = np.random.default_rng(0)
    kind = random.permutation(np.repeat([0, 1, 2], [6000, 4000, delayeds]))
    one = random.integers(96, size=len(kind))
    other = (one + np.where(kind == 0, 48, 2)) % 96  # opposite crystals, or neighbours
    write_events(tmp_path / "e.h5", events(one, other, np.arange(len(kind)) / 10, kind == 2))
    warnings = reconstruct(scan, "data.events=e.h5", until="ingest").record["warnings"]
    assert [text.split()[0] for text in warnings if "miss the field" in text] == said
