from sinoflow.tasks.signals import Signals, Stopped


def test_a_run_that_is_stopped_from_outside_keeps_that_reason():
    with Signals().applied() as outer:
        inner = Signals()
    outer.stop(cause := Stopped("Cancelled in the dashboard."))
    inner.stop(Stopped("A stage has stopped."))
    assert inner.reason is cause
