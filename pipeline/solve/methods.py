"""The methods by name: what each can do, and what it does unless told otherwise."""

import math
from dataclasses import dataclass, replace
from typing import Literal, TypeVar

from sinoflow.pipeline.errors import InputError, suggestion
from sinoflow.pipeline.solve.algorithms.am import AlternatingMinimisation, MlTrans
from sinoflow.pipeline.solve.algorithms.conjugate import ConjugateGradients
from sinoflow.pipeline.solve.algorithms.coordinate import AxialBlockDescent, CoordinateDescent
from sinoflow.pipeline.solve.algorithms.em import ExpectationMaximisation
from sinoflow.pipeline.solve.algorithms.iterated import IteratedFbp
from sinoflow.pipeline.solve.algorithms.lalm import ReducedLalm, RelaxedLalm
from sinoflow.pipeline.solve.algorithms.patchwork import Patchwork, WeightedPatchwork
from sinoflow.pipeline.solve.algorithms.splitting import Admm
from sinoflow.pipeline.solve.algorithms.surrogate import Momentum, OrderedSubsets
from sinoflow.pipeline.solve.algorithms.svrg import Svrg
from sinoflow.pipeline.solve.priors.choice import prior_names
from sinoflow.pipeline.solve.problem import Modality
from sinoflow.pipeline.solve.solver import Solver
from sinoflow.pipeline.spec.recon import Recon

Table = TypeVar("Table", bound=Recon)


@dataclass(frozen=True)
class Method:
    """A solver, the settings that it can take, and its defaults."""

    solver: type[Solver] | None  # None: analytic
    statistics: tuple[str, ...] = ("wls", "poisson", "shifted-poisson")  # the first is the default
    prior: str = "none"
    weighted_prior: str | None = "hyperbola"  # if only a strength is given; None: takes no prior
    subsets: int | None = 1  # the most by default; None: takes none
    nonnegative: tuple[bool, ...] = (True, False)  # the first is the default
    stop: Literal["distance", "change", "keesing"] = "distance"
    tolerance: float = 5e-4
    most_iterations: int = 100  # if the stopping rule is never met
    uniform_resolution: bool = False
    neighbours: int = 26

    @property
    def is_em(self) -> bool:
        """Whether the method is expectation maximisation, which needs emission data."""
        return self.solver is ExpectationMaximisation

    @property
    def takes_bounds(self) -> bool:
        """Whether the method can keep its voxels within a range of values."""
        return True in self.nonnegative


_ANALYTIC = Method(None, weighted_prior=None, subsets=None, nonnegative=(False, True))
_PWLS = Method(ReducedLalm, prior="elastic", subsets=12, uniform_resolution=True, neighbours=6)
_WHOLE = replace(_PWLS, subsets=None)
_ML = Method(
    Patchwork, ("poisson", "shifted-poisson", "wls"), subsets=20, stop="change", tolerance=2e-3
)
_EM = Method(
    ExpectationMaximisation,
    ("poisson",),
    weighted_prior="relative-difference",
    subsets=12,
    nonnegative=(True,),
    stop="change",
    tolerance=0.05,
    most_iterations=10,
)
_MAP = replace(
    _EM,
    solver=Svrg,
    prior="relative-difference",
    stop="distance",
    tolerance=1e-3,
    most_iterations=60,
)
_ITERATED = replace(
    _ANALYTIC,
    solver=IteratedFbp,
    statistics=("wls",),
    stop="change",
    tolerance=5e-3,
    most_iterations=10,
)

METHODS: dict[Modality, dict[str, Method]] = {
    "ct": {
        "auto": _PWLS,
        "pwls": replace(_PWLS, statistics=("wls",)),
        "svrg": replace(_PWLS, solver=Svrg, subsets=24),
        "os-sqs": replace(_PWLS, solver=OrderedSubsets, subsets=40),
        "os-momentum": replace(_PWLS, solver=Momentum),
        "os-lalm": replace(_PWLS, solver=RelaxedLalm),
        "pcg": replace(_WHOLE, solver=ConjugateGradients, nonnegative=(False,)),
        "icd": replace(_WHOLE, solver=CoordinateDescent, statistics=("wls",)),
        "abcd": replace(_WHOLE, solver=AxialBlockDescent, statistics=("wls",)),
        "admm": Method(Admm, ("wls",), "tv", subsets=None, nonnegative=(False,), neighbours=6),
        "am": Method(
            AlternatingMinimisation,
            ("poisson",),
            "none",
            "lange",
            48,
            stop="keesing",
            tolerance=2e-5,
        ),
        "mltr": _ML,
        "convex": replace(_ML, solver=WeightedPatchwork, nonnegative=(True,)),
        "ml-trans": replace(_ML, solver=MlTrans, statistics=("poisson",), weighted_prior=None),
        "mlem": replace(
            _EM, weighted_prior="hyperbola", subsets=1, tolerance=2e-3, most_iterations=100
        ),
        "fbp": _ANALYTIC,
        "nn180": _ANALYTIC,
        "lin180": _ANALYTIC,
        "ifbp": _ITERATED,
        "ilin180": _ITERATED,
    },
    "pet": {
        "auto": _MAP,
        "svrg": _MAP,
        "mlem": replace(_EM, subsets=1, tolerance=0.01, most_iterations=100),
        "osem": _EM,
        "patch-mlem": replace(_EM, solver=WeightedPatchwork),
        "negml": replace(
            _EM, solver=Patchwork, weighted_prior="quadratic", nonnegative=(False, True)
        ),
        "fbp": replace(_ANALYTIC, nonnegative=(False,)),
    },
}


def method_of(recon: Recon, modality: Modality) -> Method:
    """Return the method that `recon` names, or raise InputError with the nearest name."""
    methods = METHODS[modality]
    if recon.method not in methods:
        hint = suggestion(recon.method, methods)
        raise InputError(f"recon.method: {modality.upper()} has no method '{recon.method}'. {hint}")
    return methods[recon.method]


def subset_count(recon: Recon, modality: Modality, views: int, channels: float = math.inf) -> int:
    """Return the subsets asked for, or the method's own number if each keeps ten of the `views`.

    Variance reduction bears twice as many where the views are plenty for so many `channels`.
    """
    method = method_of(recon, modality)
    if recon.subsets and recon.subsets > 1 and method.subsets is None and method.solver:
        raise InputError(
            f"recon.subsets: '{recon.method}' needs all the data in each step. Remove it."
        )
    most = method.subsets or 1
    if method.solver is ReducedLalm and views >= 2 * most * 1.5 * channels**0.5:
        most *= 2
    return recon.subsets or max(min(most, views // 10), 1)


def filled(recon: Table, modality: Modality) -> Table:
    """Return the table with the method's defaults, or raise InputError if it cannot work."""
    method = method_of(recon, modality)
    if recon.method == "auto" and recon.prior == "tv" and modality == "ct":
        return filled(recon.model_copy(update={"method": "admm"}), modality)
    weighted = recon.strength != 1 or recon.beta is not None
    prior = (
        (method.weighted_prior or "none") if weighted and method.prior == "none" else method.prior
    )
    defaults: dict[str, object] = {
        "prior": prior,
        "statistics": method.statistics[0],
        "nonnegative": method.nonnegative[0],
        "tolerance": method.tolerance,
        "neighbours": method.neighbours,
        "uniform_resolution": method.uniform_resolution,
    }
    recon = recon.model_copy(
        update={k: v for k, v in defaults.items() if getattr(recon, k) is None}
    )
    if fault := _fault(recon, method):
        raise InputError(f"recon.{fault}")
    return recon


def _fault(recon: Recon, method: Method) -> str | None:
    name, prior = f"'{recon.method}'", str(recon.prior)
    patchwork = method.solver in (Patchwork, WeightedPatchwork)
    stepwise = patchwork or method.solver in (
        ExpectationMaximisation,
        OrderedSubsets,
        AlternatingMinimisation,
    )
    if prior not in prior_names():
        return f"prior: there is no prior '{prior}'. {suggestion(prior, prior_names())}"
    if prior != "none" and method.weighted_prior is None:
        return f"prior: {name} has no place for a prior. Remove it, or use method 'auto'."
    if prior == "tv" and method.solver is not Admm:
        return (
            f"prior: total variation has no gradient where neighbours are equal, and {name} needs "
            "one. Use method 'admm' (CT), or prior 'hyperbola', which is its smooth form."
        )
    if method.solver is Admm and (prior != "tv" or recon.neighbours != 6):
        return "prior: 'admm' splits off total variation over 6 neighbours only. Use method 'auto'."
    if prior == "median-root" and not stepwise:
        return (
            f"prior: the median root prior is no cost, and {name} relies on one. "
            "Use 'osem', 'mlem', 'mltr' or 'os-sqs'."
        )
    if prior in ("relative-difference", "median-root") and not recon.nonnegative:
        return f"prior: '{prior}' divides by the image, which may be negative here. Use 'huber'."
    if recon.statistics not in method.statistics:
        return f"statistics: {name} is derived for {' or '.join(method.statistics)} data only."
    if recon.nonnegative not in method.nonnegative:
        cause = (
            "cannot keep to a bound" if recon.nonnegative else "never leaves the positive values"
        )
        return f"nonnegative: {name} {cause}. Remove the key, or use another method."
    if (recon.patches > 1 or recon.metal_above) and not patchwork:
        return (
            f"patches: {name} updates the whole image at once. Use "
            "'mltr', 'convex', 'negml' or 'patch-mlem'."
        )
    if recon.start == "zero" and method.solver and method.solver.is_multiplicative:
        return f"start: {name} multiplies the image, so zero stays zero. Use 'uniform'."
    return None
