import pytest

from sinoflow.tasks.task import task


@task("smooth", 1)
def first_release(job, source, width_mm):
    pass


@task("smooth", 1)
def later_release(job, source, width_mm, sigma=1.5):
    pass


def test_a_new_parameter_changes_the_key_only_where_it_leaves_its_default():
    old = first_release.step("a", 2).key
    assert later_release.step("a", 2).key == later_release.step("a", 2, float("1.5")).key == old
    assert (
        later_release.step(sigma=3, width_mm=2, source="a").key
        == later_release.step("a", 2, 3).key
        != old
    )


def test_arguments_that_would_miss_the_key_or_the_order_are_refused():
    with pytest.raises(TypeError, match="keyword-only"):
        task("bad", 1)(lambda job, *, sigma=1: None).step(sigma=2)
    with pytest.raises(TypeError, match="argument of its own"):
        first_release.step([first_release.step("a", 2)], 2)
