from types import SimpleNamespace

import pytest

from sinoflow.flows import terminal


@pytest.mark.parametrize(
    ("reports", "last_line"),
    [
        ([(0, 0, 10), (60, 1, 10), (80, 2, 10)], "20%, 3 min left"),
        ([(0, 1, 10), (20, 3, 10), (40, 5, 20)], "25%, 3 min left"),
        ([(0, 0.1, 4), (2000, 4, 4), (2011, 0.1, 1), (2022, 0.5, 1)], "50%, 14 s left"),
    ],
    ids=["after compiling", "more iterations than expected", "a short part after a long one"],
)
def test_the_time_left_follows_the_pace_of_the_part_under_way(
    reports, last_line, monkeypatch, capsys
):
    clock, display = SimpleNamespace(), terminal.Display()
    monkeypatch.setattr(terminal, "time", clock)
    for now_s, done, total in reports:
        clock.monotonic = lambda now_s=now_s: now_s
        display.update("stage", done, total)
    assert capsys.readouterr().err.endswith(last_line + "\n")
