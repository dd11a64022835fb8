import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from sinoflow.pipeline.jit import halves


def rounded(values):
    exponent, result = halves.exponent_of(values), np.empty_like(values)
    halves.unpack(halves.packed(values, exponent), exponent, result)
    return result


@given(arrays(np.float32, st.integers(1, 70), elements=st.floats(-(2.0**120), 2.0**120, width=32)))
def test_values_keep_eleven_binary_digits_at_any_scale(values):
    once, exact = rounded(values), values.astype(float)
    floor = max(1e-9 * abs(exact).max(), 2e-38)
    assert (abs(once - exact) <= np.maximum(2**-11 * abs(exact), floor)).all()
    assert np.array_equal(rounded(once), once)  # so a checkpoint gives the state back exactly


def test_they_are_numpys_halves_where_those_have_the_range():
    values = np.random.default_rng(0).uniform(0.01, 900, 5000).astype(np.float32)
    assert np.mean(rounded(values) == values.astype(np.float16)) > 0.999  # ties go other ways


def test_what_is_no_number_stays_so():
    result = rounded(np.array([1, np.nan, np.inf, -np.inf], np.float32))
    assert np.isnan(result[1]) and result[2:].tolist() == [np.inf, -np.inf]
