"""The potentials ψ(t): what a step t = a − b between two neighbouring voxels costs.

A potential is a NamedTuple of floats with a method `pair(a, b)`, which is written with + - * /
and the vector functions of `jit/simd.py`. It returns ψ, its derivative by a, and the curvature of
a parabola that lies above ψ, for which ψ′(t) / t serves (Huber 1981). Each is scaled to ½ t² for
small steps, so that a weight means the same for all. `delta` is the step δ at which an edge
begins, in the image's unit.
"""

from typing import NamedTuple

from sinoflow.pipeline.jit.simd import (
    Vector,
    absolute,
    exp,
    inverse_sqrt,
    log,
    maximum,
    minimum,
    splat,
    sqrt,
    where_less,
)

Terms = tuple[Vector, Vector, Vector]
USUAL_GAMMA = 2.0


class Quadratic(NamedTuple):
    """½ t², which smooths edges too."""

    delta: float  # it has no use for one

    def pair(self, a: Vector, b: Vector) -> Terms:
        """Return ψ, ψ′ and the curvature."""
        t = a - b
        return t * t * 0.5, t, splat(1)


class Huber(NamedTuple):
    """½ t² up to |t| = δ, and δ |t| − ½ δ² beyond."""

    delta: float

    def pair(self, a: Vector, b: Vector) -> Terms:
        """Return ψ, ψ′ and the curvature."""
        t = a - b
        derivative = minimum(maximum(t, -self.delta), self.delta)
        return (
            derivative * (t - derivative * 0.5),
            derivative,
            self.delta / maximum(absolute(t), self.delta),
        )


class Hyperbola(NamedTuple):
    """δ² (√(1 + (t/δ)²) − 1)."""

    delta: float

    def pair(self, a: Vector, b: Vector) -> Terms:
        """Return ψ, ψ′ and the curvature."""
        t = a - b
        u = t * (1 / self.delta)
        root = sqrt(1 + u * u)
        weight = 1 / root
        return t * t / (1 + root), t * weight, weight


class Elastic(NamedTuple):
    """The hyperbola, with a small share of the quadratic that goes on past the threshold.

    A voxel's value is already a mean over its box, and the projector spreads it over that box
    again. A fit to sharp edges therefore overshoots. The quadratic share takes that back.
    """

    delta: float
    share: float = 0.025

    def pair(self, a: Vector, b: Vector) -> Terms:
        """Return ψ, ψ′ and the curvature."""
        t = a - b
        u = t * (1 / self.delta)
        per_root = inverse_sqrt(1 + u * u)
        weight = (1 - self.share) * per_root + self.share
        cost = t * t * ((1 - self.share) * per_root / (per_root + 1) + self.share / 2)
        return cost, t * weight, weight


class Lange(NamedTuple):
    """δ² (|t/δ| − ln(1 + |t/δ|)): Keesing 2009, eq. 3.9, with δ as a step in the image."""

    delta: float

    def pair(self, a: Vector, b: Vector) -> Terms:
        """Return ψ, ψ′ and the curvature."""
        t = a - b
        u = absolute(t) * (1 / self.delta)
        weight = 1 / (1 + u)
        series = u * u * (0.5 - u * (1 / 3 - u * (0.25 - u * 0.2)))
        return where_less(u, 0.05, series, u - log(1 + u)) * self.delta**2, t * weight, weight


class LogCosh(NamedTuple):
    """δ² ln cosh(t/δ) (Green 1990)."""

    delta: float

    def pair(self, a: Vector, b: Vector) -> Terms:
        """Return ψ, ψ′ and the curvature."""
        t = a - b
        u = absolute(t) * (1 / self.delta)
        s, decay = u * u, exp(u * -2)
        weight = where_less(u, 0.1, 1 - s * (1 / 3 - s * (2 / 15)), (1 - decay) / (u + u * decay))
        cost = where_less(u, 0.1, s * (0.5 - s * (1 / 12 - s / 45)), u + log(0.5 + 0.5 * decay))
        return cost * self.delta**2, t * weight, weight


class QGgmrf(NamedTuple):
    """½ t² / (1 + |t/δ|^(2 − q)) (Thibault et al. 2007, with p = 2)."""

    delta: float
    q: float = 1.2

    def pair(self, a: Vector, b: Vector) -> Terms:
        """Return ψ, ψ′ and the curvature."""
        t = a - b
        power = exp(log(maximum(absolute(t) * (1 / self.delta), 1e-30)) * (2 - self.q))
        share = 1 / (1 + power)
        weight = share * share * (1 + power * (self.q / 2))
        return t * t * 0.5 * share, t * weight, weight


class RelativeDifference(NamedTuple):
    """level · (a − b)² / (a + b + γ |a − b| + ε) (Nuyts et al. 2002), for images of no sign.

    Its third term estimates the curvature; it is not a bound.
    """

    level: float
    gamma: float = USUAL_GAMMA

    def pair(self, a: Vector, b: Vector) -> Terms:
        """Return ψ, ψ′ and the curvature."""
        t = a - b
        per = 1 / (absolute(a + b) + absolute(t) * self.gamma + 0.01 * self.level)
        share = t * per
        derivative = share * (2 - share - absolute(share) * self.gamma)
        return t * share * self.level, derivative * self.level, per * (2 * self.level)


class Absolute(NamedTuple):
    """δ |t|: total variation. It has no derivative at 0, so only splitting can minimise it."""

    delta: float

    def pair(self, a: Vector, b: Vector) -> Terms:
        """Return ψ, ψ′ and the curvature."""
        t = a - b
        return absolute(t) * self.delta, where_less(t, 0, -self.delta, self.delta), splat(0)
