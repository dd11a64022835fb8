import pytest

from sinoflow import flows
from sinoflow.flows.engine.submitting import call_in_turn, carry_out


class Suspended(Exception):
    pass


def test_a_pause_during_the_last_stage_comes_before_the_delivery(helix, tmp_path):
    def suspended_at_the_end(work):
        call_in_turn(work)
        work.signals.suspend(Suspended())

    with flows.opened(helix, store=tmp_path / "store") as work, pytest.raises(Suspended):
        carry_out(work, suspended_at_the_end, show=False)
    assert all(status.outcome for status in work.statuses.values())
