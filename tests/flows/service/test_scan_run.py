import sys

import pytest
from prefect.exceptions import TerminationSignal

from sinoflow.flows.service.scan_run import _unless_termination


@pytest.mark.parametrize(("error", "is_told"), [(TerminationSignal(15), False), (OSError(), True)])
def test_a_cancel_that_arrives_in_a_finaliser_leaves_no_traceback(
    error, is_told, monkeypatch, capsys
):
    class Socket:
        def __del__(self):
            raise error

    monkeypatch.setattr(sys, "unraisablehook", _unless_termination)
    Socket()
    assert ("Traceback" in capsys.readouterr().err) == is_told
