"""Approximate Bayesian computation on JAX."""

from jaxabc import distances, plots, samplers, simulators, tasks
from jaxabc._abc.algorithm import Algorithm, sequential
from jaxabc._abc.comparison import compare
from jaxabc._abc.distance import Euclidean
from jaxabc._abc.engine.options import Options
from jaxabc._abc.engine.state import Info, State
from jaxabc._abc.evidence import Smoothed, log_bayes_factor, smooth
from jaxabc._abc.refine import refine
from jaxabc._abc.rejection import rejection
from jaxabc._abc.result import Result
from jaxabc._abc.sample import sample
from jaxabc._abc.thresholds import Percentile
from jaxabc._amortised.amortise import amortise
from jaxabc._amortised.trained import Amortised
from jaxabc._analysis.calibration import calibrate
from jaxabc._analysis.predictive import predict
from jaxabc._analysis.ranks import Calibration
from jaxabc._choice.choice import Choice
from jaxabc._choice.choose import choose
from jaxabc._driver.errors import RunError
from jaxabc._driver.reasons import StopReason
from jaxabc._findings import ABCWarning, Finding
from jaxabc._imputing.impute import impute
from jaxabc._loading import load
from jaxabc._model import HostSimulator, Model, Prior
from jaxabc._model.row_model import RowModel
from jaxabc._neural.infer import infer
from jaxabc._neural.learned_summary import LearnedSummary
from jaxabc._results.posterior import Posterior
from jaxabc._results.simulations import Simulations
from jaxabc._rows.posterior import RowPosterior
from jaxabc._simulating.simulate import simulate
from jaxabc._synthetic.synthetic_likelihood import synthetic_likelihood

__all__ = [
    "ABCWarning",
    "Algorithm",
    "Amortised",
    "Calibration",
    "Choice",
    "Euclidean",
    "Finding",
    "HostSimulator",
    "Info",
    "LearnedSummary",
    "Model",
    "Options",
    "Percentile",
    "Posterior",
    "Prior",
    "Result",
    "RowModel",
    "RowPosterior",
    "RunError",
    "Simulations",
    "Smoothed",
    "State",
    "StopReason",
    "amortise",
    "calibrate",
    "choose",
    "compare",
    "distances",
    "impute",
    "infer",
    "load",
    "log_bayes_factor",
    "plots",
    "predict",
    "refine",
    "rejection",
    "sample",
    "samplers",
    "sequential",
    "simulate",
    "simulators",
    "smooth",
    "synthetic_likelihood",
    "tasks",
]
