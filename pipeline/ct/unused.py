"""This module warns of settings that the chosen method accepts but has no use for."""

from collections.abc import Iterator, Mapping

from sinoflow.pipeline.solve.algorithms.iterated import IteratedFbp
from sinoflow.pipeline.solve.methods import filled, method_of
from sinoflow.pipeline.spec.ct import Calibration, CtRecon

_PRIOR_KEYS = "strength", "beta", "delta", "gamma", "neighbours", "uniform_resolution"
_SOLVER_KEYS = (
    *("iterations", "tolerance", "subsets", "start", "statistics", "model_error"),
    *("resolution_fwhm_mm", "sieve", "detector_blur_mm", "metal_updates"),
)


def unused_settings(
    given: CtRecon, recon: CtRecon, calibration: Calibration, has_spectrum: bool = False
) -> list[str]:
    """Return warnings that name the keys of `given` that cannot change the image.

    `recon` is the same table with its defaults filled in. A key at its default is passed over,
    because a run's record spells all of them out.
    """
    usual = filled(CtRecon(method=recon.method), "ct")
    defaults = dict(usual) | {"subsets": 1, "model_error": float(recon.method != "pwls")}
    causes: dict[str, str] = {}
    for keys, cause in _causes(given, recon):
        for key in keys:
            if getattr(given, key) not in (None, defaults[key]):
                causes.setdefault(f"recon.{key}", cause)
    is_weighted = (
        method_of(recon, "ct").weighted_prior is not None and recon.statistics != "poisson"
    )
    if calibration.electronic_noise and not (is_weighted or has_spectrum):
        cause = "only the solvers' 'wls' and 'shifted-poisson' statistics model it"
        causes["calibrate.electronic_noise"] = cause
    warnings = []
    named = [f"recon.{key}" for key in ("support", "upper_per_mm") if getattr(given, key)]
    if named and method_of(recon, "ct").solver is None:
        warnings.append(
            f"{', '.join(named)}: '{recon.method}' only cuts its finished image to fit, which "
            "improves no other voxel. Use method 'auto' to solve with what is known."
        )
    for cause in dict.fromkeys(causes.values()):
        names = [name for name in causes if causes[name] == cause]
        warnings.append(f"{', '.join(names)}: no effect, because {cause}.")
    return warnings


def unused_weights(recon: CtRecon, findings: Mapping[str, float]) -> list[str]:
    """Warn if `data.weights` differ in more than their zeros, and the method filters the rays."""
    method = method_of(recon, "ct")
    is_filtered = method.solver in (None, IteratedFbp)
    return [
        f"data.weights: '{recon.method}' interpolates the rays of weight 0, and takes all others "
        "in full. Use method 'auto' to weight them."
    ] * (is_filtered and findings.get("weight_range", 1) > 1.001)


def _causes(given: CtRecon, recon: CtRecon) -> Iterator[tuple[tuple[str, ...], str]]:
    """Yield the keys that are not read, and why. The most general cause comes first."""
    method, name = method_of(recon, "ct"), f"'{recon.method}'"
    if method.solver is None:
        yield (*_SOLVER_KEYS, *_PRIOR_KEYS), f"{name} is one pass of filtered back-projection"
    if method.weighted_prior is None:
        yield (*_PRIOR_KEYS, "model_error"), f"{name} has no prior and no weights to set"
    if recon.prior == "none":
        yield _PRIOR_KEYS, "there is no prior (recon.prior names one)"
    if recon.beta is not None:
        yield ("strength",), "recon.beta takes its place"
    if recon.prior == "quadratic":
        yield ("delta",), "the quadratic prior has no threshold"
    if recon.prior != "relative-difference":
        yield ("gamma",), "only the relative difference has it"
    if recon.prior == "median-root":
        yield ("neighbours", "uniform_resolution"), "the median is always that of 27 voxels"
    if given.iterations is not None:
        yield ("tolerance",), "recon.iterations takes the place of the stopping rule"
    if recon.statistics != "wls":
        yield ("model_error",), "it is a term of the 'wls' statistics"
    if recon.resolution_fwhm_mm in (0, (0, 0, 0)):
        yield ("sieve",), "recon.resolution_fwhm_mm gives no blur"
    if recon.metal_above is None:
        yield ("metal_updates",), "recon.metal_above names no metal"
