"""Malaria models with delays and noise: write the equations once, then simulate and analyse."""

from malcore import __version__
from pymal import delays, events, forcing, incidence, models
from pymal.analysis.bifurcation import bifurcation
from pymal.analysis.branches import Bifurcation, Branch
from pymal.analysis.crossings import Hopf
from pymal.analysis.equilibria import disease_free, endemic, equilibria
from pymal.analysis.extinction_rate import ExtinctionRate, extinction_rate
from pymal.analysis.hopf import hopf
from pymal.analysis.next_generation_matrix import NextGenerationMatrix, next_generation_matrix
from pymal.analysis.r0 import r0
from pymal.analysis.sensitivity import Sensitivity, sensitivity
from pymal.analysis.stability import Stability, stability
from pymal.analysis.stochastic.fit_extinction_rate import fit_extinction_rate
from pymal.analysis.stochastic.lyapunov_exponent import LyapunovExponent, lyapunov_exponent
from pymal.analysis.stochastic.time_average import time_average
from pymal.analysis.threshold import threshold
from pymal.counts.compare import Averted, Comparison, compare
from pymal.counts.count_flow import Counts, count_flow
from pymal.delays import Delay
from pymal.ensembles.endings import ExtinctionTimes
from pymal.ensembles.extinction_times import extinction_times
from pymal.ensembles.summarize import summarize
from pymal.ensembles.summary import Summary
from pymal.errors import (
    AnalysisError,
    FileFormatError,
    InputError,
    LimitError,
    ModelError,
    ModelWarning,
    NegativeStateWarning,
    ReproducibilityWarning,
    SimulationError,
    StepSizeWarning,
)
from pymal.fitting.dates import model_time
from pymal.fitting.fit import FitWarning, fit
from pymal.fitting.likelihood import LogLikelihood
from pymal.fitting.result import Fit
from pymal.language.model import Model, State
from pymal.language.terms import delayed, flow, infection, noise
from pymal.language.transitions import transition
from pymal.parameters import Positive, Probability, Range, Rate, Vector
from pymal.plots.diagram import diagram
from pymal.report import PublishedValue, Report, report
from pymal.results.base import load
from pymal.results.solution import Solution
from pymal.simulation.restart.resume import resume
from pymal.simulation.simulate import simulate
from pymal.simulation.step_error import step_error
from pymal.simulation.stepper import stepper

__all__ = [
    "AnalysisError",
    "Averted",
    "Bifurcation",
    "Branch",
    "Comparison",
    "Counts",
    "Delay",
    "ExtinctionRate",
    "ExtinctionTimes",
    "FileFormatError",
    "Fit",
    "FitWarning",
    "Hopf",
    "InputError",
    "LimitError",
    "LogLikelihood",
    "LyapunovExponent",
    "Model",
    "ModelError",
    "ModelWarning",
    "NegativeStateWarning",
    "NextGenerationMatrix",
    "Positive",
    "Probability",
    "PublishedValue",
    "Range",
    "Rate",
    "Report",
    "ReproducibilityWarning",
    "Sensitivity",
    "SimulationError",
    "Solution",
    "Stability",
    "State",
    "StepSizeWarning",
    "Summary",
    "Vector",
    "__version__",
    "bifurcation",
    "compare",
    "count_flow",
    "delayed",
    "delays",
    "diagram",
    "disease_free",
    "endemic",
    "equilibria",
    "events",
    "extinction_rate",
    "extinction_times",
    "fit",
    "fit_extinction_rate",
    "flow",
    "forcing",
    "hopf",
    "incidence",
    "infection",
    "load",
    "lyapunov_exponent",
    "model_time",
    "models",
    "next_generation_matrix",
    "noise",
    "r0",
    "report",
    "resume",
    "sensitivity",
    "simulate",
    "stability",
    "step_error",
    "stepper",
    "summarize",
    "threshold",
    "time_average",
    "transition",
]
