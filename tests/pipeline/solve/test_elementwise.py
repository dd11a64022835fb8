"""The solvers' formulas must leave their arrays where they are, so that they could run on a GPU."""

import operator
from types import SimpleNamespace

import numpy as np
import pytest

from sinoflow.pipeline.solve import statistics
from sinoflow.pipeline.solve.algorithms import am, em, patchwork, surrogate, svrg
from sinoflow.pipeline.solve.elementwise import Bounds


class Elsewhere:
    """An array that NumPy cannot read: it has only operators, and a namespace of its own."""

    __array_ufunc__ = None

    def __init__(self, values):
        self.values = values

    def __array__(self, *args, **options):
        raise TypeError("the array would be copied from its device")

    def __array_namespace__(self):
        names = "maximum", "minimum", "clip", "where", "exp", "log", "sqrt", "square", "isnan"
        return SimpleNamespace(**{name: wrapped(getattr(np, name)) for name in names})

    def astype(self, dtype):
        return Elsewhere(self.values.astype(dtype))


def wrapped(function, flip=False):
    def call(*args):
        plain = [arg.values if isinstance(arg, Elsewhere) else arg for arg in args]
        return Elsewhere(function(*(plain[::-1] if flip else plain)))

    return call


for name in "add", "sub", "mul", "truediv", "pow", "gt", "lt", "or", "neg", "abs":
    setattr(Elsewhere, f"__{name}__", wrapped(getattr(operator, f"__{name}__")))
    setattr(Elsewhere, f"__r{name}__", wrapped(getattr(operator, f"__{name}__"), flip=True))

A = object()  # an array goes here
FORMULAS = [
    (statistics._weighted_squares, [A] * 3),
    (statistics._emission_misfit, [A, A, A, 1.0]),
    (statistics._emission_derivative, [A, A, A, 1e-9]),
    (statistics._transmission_misfit, [A, A, A, A, None]),
    (statistics._transmission_derivative, [A, A, A, A, None]),
    (statistics._transmission_curvature, [A, A, A, A, None]),
    (surrogate.surrogate_minimum, [A] * 5 + [Bounds(0.0, 2.0)]),
    (svrg._emission_step, [A, 4] + [A] * 6),
    (svrg._trusted, [A, A, 0.5, A, A]),
    (em._unpenalised, [A] * 4),
    (em._penalised, [A] * 5 + [0.1]),
    (am._penalised, [A] * 6 + [0.1, 50.0, Bounds(0.0, 2.0)]),
    (patchwork._update, [A] * 6 + [0.1, Bounds(0.0, 2.0)]),
]


@pytest.mark.parametrize(("formula", "pattern"), FORMULAS, ids=[f.__name__ for f, _ in FORMULAS])
def test_a_formula_uses_its_arrays_own_namespace(formula, pattern):
    random = np.random.default_rng(0)
    plain = [random.random(9, np.float32) if arg is A else arg for arg in pattern]
    moved = [Elsewhere(arg) if isinstance(arg, np.ndarray) else arg for arg in plain]
    np.testing.assert_array_equal(formula(*moved).values, formula(*plain))
