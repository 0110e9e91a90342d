"""The name of each family of distributions in a study."""

from typing import Any

from jaxrel.probability import bounded, discrete, families, gamma_beta, heavy_tails
from jaxrel.probability.measured import Samples
from jaxrel.probability.mixture import Mixture
from jaxrel.probability.tabulated import Tabulated

FAMILIES: dict[str, Any] = {
    "normal": families.Normal,
    "lognormal": families.LogNormal,
    "uniform": families.Uniform,
    "weibull": families.Weibull,
    "gumbel": families.Gumbel,
    "gumbel-min": families.GumbelMin,
    "exponential": families.Exponential,
    "gamma": gamma_beta.Gamma,
    "beta": gamma_beta.Beta,
    "triangular": bounded.Triangular,
    "loguniform": bounded.LogUniform,
    "frechet": heavy_tails.Frechet,
    "gev": heavy_tails.GEV,
    "pareto": heavy_tails.Pareto,
    "student": heavy_tails.Student,
    "poisson": discrete.Poisson,
    "discrete": discrete.Discrete,
    "tabulated": Tabulated,
    "samples": Samples,
    "mixture": Mixture,
}
