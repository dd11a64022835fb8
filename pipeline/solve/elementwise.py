"""The functions that pointwise formulas are written with.

Each uses the namespace of its own array, as the array API standard defines it. A formula that
needs only these and arithmetic therefore leaves its arrays on whatever device holds them.
"""

import math
from dataclasses import dataclass

from sinoflow.pipeline.grid import Array

#: An array, or one number that stands for every element.
Operand = Array | float


def _call(name: str, array: Array, *others: Operand) -> Array:
    result: Array = getattr(array.__array_namespace__(), name)(array, *others)
    return result


def maximum(a: Array, b: Operand) -> Array:
    """Return the larger of the two, element by element."""
    return _call("maximum", a, b)


def minimum(a: Array, b: Operand) -> Array:
    """Return the smaller of the two, element by element."""
    return _call("minimum", a, b)


def clip(values: Array, low: Operand, high: Operand) -> Array:
    """Return the values, limited to the range from `low` to `high`."""
    return _call("clip", values, low, high)


@dataclass(frozen=True)
class Bounds:
    """The range of a voxel's values. A separable surrogate's least within it is its clipped one."""

    lower: float
    upper: float

    def clip(self, values: Array) -> Array:
        """Return the nearest values within the range."""
        values = maximum(values, self.lower)
        return values if self.upper == math.inf else minimum(values, self.upper)


def where(condition: Array, if_true: Operand, if_false: Operand) -> Array:
    """Return one of two values for each element, as the condition says."""
    return _call("where", condition, if_true, if_false)


def exp(values: Array) -> Array:
    """Return e to the power of each value."""
    return _call("exp", values)


def log(values: Array) -> Array:
    """Return the natural logarithm of each value."""
    return _call("log", values)


def sqrt(values: Array) -> Array:
    """Return the square root of each value."""
    return _call("sqrt", values)


def square(values: Array) -> Array:
    """Return the square of each value."""
    return _call("square", values)


def isnan(values: Array) -> Array:
    """Return for each value whether it is NaN."""
    return _call("isnan", values)


def ones_like(values: Array) -> Array:
    """Return ones of the same shape and type."""
    return _call("ones_like", values)


def identity(values: Array) -> Array:
    """Return the values as they are."""
    return values


def ratio(numerator: Operand, denominator: Array) -> Array:
    """Return numerator / denominator, and 0 where the denominator is not positive."""
    return numerator / where(denominator > 0, denominator, math.inf)


def along(start: Array, direction: Array, length: float) -> Array:
    """Return start + length · direction."""
    return start + length * direction


def weighted_squares(values: Array, weights: Operand) -> Array:
    """Return values² · weights."""
    squares: Array = values * values * weights
    return squares
