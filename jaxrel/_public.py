"""The public interface."""

from jaxrel.core.errors import AnalysisError, InputError
from jaxrel.core.fit import Fit
from jaxrel.core.problem import Outcome, Problem
from jaxrel.core.result import Result
from jaxrel.fe.field import StressField
from jaxrel.fe.porosity import map_porosity
from jaxrel.fe.reading import read_stress
from jaxrel.fe.softening import write_porous_deck
from jaxrel.fitting.density import estimate_density
from jaxrel.fitting.distributions import fit_distribution
from jaxrel.fitting.regression import fit_reliability_curve, fit_sn_curve
from jaxrel.methods.estimate import estimate
from jaxrel.methods.form import form
from jaxrel.methods.importance_sampling import importance_sampling
from jaxrel.methods.monte_carlo import monte_carlo
from jaxrel.methods.optimize_design import optimize_design
from jaxrel.methods.response_surface import response_surface
from jaxrel.methods.sensitivity import sensitivity
from jaxrel.methods.sorm import sorm
from jaxrel.methods.subset_simulation import subset_simulation
from jaxrel.methods.sweep import sweep
from jaxrel.models.blowhole.model import BlowHole
from jaxrel.models.crack_growth.fitting import fit_crack_growth
from jaxrel.models.crack_growth.model import CrackGrowth
from jaxrel.models.expression import Expression
from jaxrel.models.external.model import External
from jaxrel.models.histories import count_cycles
from jaxrel.models.strain_life.model import StrainLife
from jaxrel.models.stress_strength import StressStrength
from jaxrel.models.weakest_link.calibration import fit_weakest_link
from jaxrel.models.weakest_link.model import WeakestLink
from jaxrel.probability.distribution import Distribution
from jaxrel.probability.families import Exponential, Gumbel, LogNormal, Normal, Uniform, Weibull
from jaxrel.probability.gamma_beta import Beta, Gamma
from jaxrel.probability.interference import interference, weibull_reliability
from jaxrel.probability.tabulated import Tabulated
from jaxrel.probability.truncated import Truncated
from jaxrel.study.study import run_study

__all__ = [
    "AnalysisError",
    "Beta",
    "BlowHole",
    "CrackGrowth",
    "Distribution",
    "Exponential",
    "Expression",
    "External",
    "Fit",
    "Gamma",
    "Gumbel",
    "InputError",
    "LogNormal",
    "Normal",
    "Outcome",
    "Problem",
    "Result",
    "StrainLife",
    "StressField",
    "StressStrength",
    "Tabulated",
    "Truncated",
    "Uniform",
    "WeakestLink",
    "Weibull",
    "count_cycles",
    "estimate",
    "estimate_density",
    "fit_crack_growth",
    "fit_distribution",
    "fit_reliability_curve",
    "fit_sn_curve",
    "fit_weakest_link",
    "form",
    "importance_sampling",
    "interference",
    "map_porosity",
    "monte_carlo",
    "optimize_design",
    "read_stress",
    "response_surface",
    "run_study",
    "sensitivity",
    "sorm",
    "subset_simulation",
    "sweep",
    "weibull_reliability",
    "write_porous_deck",
]
