"""Approximate Bayesian computation on JAX."""

from jaxabc import samplers
from jaxabc._algorithm import sequential
from jaxabc._distances import Euclidean
from jaxabc._driver.sample import RunError, rejection, sample
from jaxabc._engine.stopping import StopReason
from jaxabc._model import HostSimulator, Model, Prior
from jaxabc._results.diagnostics import ABCWarning
from jaxabc._results.result import Result, load
from jaxabc._thresholds import Percentile
from jaxabc import simulators, tasks
