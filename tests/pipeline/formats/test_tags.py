"""Gating signals come out of a list-mode file on the clock of its events."""

import h5py
import numpy as np
import petsird
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.events import facts_of
from sinoflow.pipeline.formats.listmode.tags import signals_in
from sinoflow.pipeline.formats.source import Source

from .test_events import SIEMENS

MARK, PROMPT = 0x8000_0000, 0x4000_0001


def save_siemens(folder, words, name="a"):
    (folder / f"{name}.l.hdr").write_text(SIEMENS.replace("a.l", f"{name}.l"))
    np.array(words, "<u4").tofile(folder / f"{name}.l")


def listed(signal):
    return signal.kind, signal.time_s.tolist(), signal.values.tolist()


def test_petlinks_tags_of_both_forms(tmp_path, at):
    others = [0xE100_6123, 0xE200_50FF, 0xA000_50FF, 0xFFFF_0000, 0xE100_1001]
    first_lead, second_lead = 0xE100_2000, 0xE100_2001
    words = [MARK + 250, 0xE100_5ABC, PROMPT, *others, MARK + 500, first_lead, 0xE100_1000]
    save_siemens(tmp_path, [*words, MARK + 750, second_lead, 0xE100_5007, 0xE100_5008])
    found = signals_in(at("a.l"))
    assert listed(found["respiratory"]) == ("amplitude", [0.25, 0.75], [0xABC, 8])
    assert listed(found["cardiac"]) == ("triggers", [0.5], [])
    save_siemens(tmp_path, [MARK + 125, 0xE000_0045, MARK + 250, 0xE000_0085, 0xE000_007F])
    found = signals_in(at("a.l.hdr"))
    assert listed(found["respiratory"]) == ("amplitude", [0.125, 0.25], [5, 63])
    assert listed(found["cardiac"]) == ("triggers", [0.25], [])
    save_siemens(tmp_path, [MARK + 500, 0xE100_1000, MARK + 750, *others])
    assert {k: listed(v) for k, v in signals_in(at("a.l")).items()} == {
        "respiratory": ("triggers", [0.5], [])
    }


def test_files_follow_each_other_unless_their_clocks_overlap(tmp_path, at):
    save_siemens(tmp_path, [MARK + 500, 0xE100_8000, MARK + 1500, 0xE100_8000])
    save_siemens(tmp_path, [MARK + 2500, 0xE100_8000], "b")
    assert signals_in(at("*.l"))["cardiac"].time_s.tolist() == [0.5, 1.5, 2.5]
    save_siemens(tmp_path, [MARK + 700, 0xE100_8000], "b")
    with pytest.raises(InputError, match=r"goes back at 1\.5 s"):
        signals_in(at("*.l"))
    save_siemens(tmp_path, [MARK + 2500], "b")
    with pytest.raises(InputError, match="lack"):
        signals_in(at("*.l"))


def test_petsirds_external_signals(tmp_path, at):
    kinds = petsird.ExternalSignalTypeEnum
    types = {7: kinds.RESP_TRIGGER, 3: kinds.RESP_TRACE, 5: kinds.ECG_TRIGGER, 9: kinds.ECG_TRACE}
    signals = [petsird.ExternalSignal(type=kind, id=id_) for id_, kind in types.items()]
    rows = (
        (3, 0, 1000, [1, 2]),
        (5, 40, 40, [9]),
        (7, 9, 9, []),
        (9, 0, 9, [4]),
        (3, 1000, 1500, [5]),
    )
    with petsird.BinaryPETSIRDWriter(str(tmp_path / "a.petsird")) as writer:
        writer.write_header(petsird.Header(exam=petsird.ExamInformation(external_signals=signals)))
        writer.write_time_blocks(
            petsird.TimeBlock.ExternalSignalTimeBlock(
                petsird.ExternalSignalTimeBlock(
                    time_interval=petsird.TimeInterval(start=start, stop=stop),
                    signal_id=id_,
                    signal_values=list(map(float, values)),
                )
            )
            for id_, start, stop, values in rows
        )
    assert {name: listed(signal) for name, signal in signals_in(at("a.petsird")).items()} == {
        "respiratory": ("amplitude", [0.25, 0.75, 1.25], [1, 2, 5]),
        "cardiac": ("triggers", [0.04], []),
    }


def save_table(path, **columns):
    count = len(columns["gate"])
    columns = {"crystal_a": np.zeros(count), "crystal_b": np.ones(count), **columns}
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update(columns)
    else:
        np.savetxt(path, np.stack(list(columns.values()), 1), header=" ".join(columns))
    return Source(str(path))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(-2, 3), min_size=2, max_size=30), st.booleans(), st.booleans())
def test_every_event_lies_in_its_own_gate(tmp_path_factory, gates, is_text, is_sorted):
    gates, time_s = np.array(gates), 7 + np.arange(len(gates)) / 8
    order = np.argsort(time_s) if is_sorted else np.random.default_rng(0).permutation(len(gates))
    path = tmp_path_factory.mktemp("gates") / ("a.txt" if is_text else "a.h5")
    source = save_table(path, time_s=time_s[order], Gate=gates[order], gate=gates[order])
    with pytest.raises(InputError, match="two columns"):
        signals_in(source)
    source = save_table(path, time_s=time_s[order], gate=gates[order])
    signal = signals_in(source)["gate"]
    assert_allclose(signal.values[np.digitize(time_s, signal.time_s) - 1], gates.clip(-1))
    assert np.diff(signal.values).all()
    assert not facts_of(source).warnings


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"gate": [0, 1, 0, 1]}, "no times"),
        ({"gate": [0, 1, 0, 1], "time_ms": [5, 5, 6, 6]}, "50% of the events share their time"),
        ({"gate": [0, 0.5], "time_ms": [5, 6]}, "gate holds 0.5"),
    ],
)
def test_gates_that_have_no_duration_are_refused(tmp_path, columns, message):
    with pytest.raises(InputError, match=message):
        signals_in(save_table(tmp_path / "a.h5", **columns))
