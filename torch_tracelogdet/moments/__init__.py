"""The paper's estimators, bounds and diagnostics: traces in, numbers out. Only the names below are public."""

from .certify import from_traces, lower_bound, upper_bound
from .classical import (
    combined_bound,
    gershgorin_floor,
    last_slope_bound,
    maclaurin_bound,
    regulariser_floor,
    rodin_bound,
)
from .diagnostics import Diagnosis, diagnose, plot_orders, taylor_radius, transform_variation
from .estimators import box_cox, k0m, latane, lognormal, power_mean, weights
from .noise import amplification, bootstrap_order, choose_order, crossover, noise_bias, noise_variance, rmse
from .spectra import SPECTRA, equal_trace_spectra, example_spectrum, spectrum_traces

__all__ = [
    "SPECTRA",
    "Diagnosis",
    "amplification",
    "bootstrap_order",
    "box_cox",
    "choose_order",
    "combined_bound",
    "crossover",
    "diagnose",
    "equal_trace_spectra",
    "example_spectrum",
    "from_traces",
    "gershgorin_floor",
    "k0m",
    "last_slope_bound",
    "latane",
    "lognormal",
    "lower_bound",
    "maclaurin_bound",
    "noise_bias",
    "noise_variance",
    "plot_orders",
    "power_mean",
    "regulariser_floor",
    "rmse",
    "rodin_bound",
    "spectrum_traces",
    "taylor_radius",
    "transform_variation",
    "upper_bound",
    "weights",
]
