"""The user's model: its prior, its simulator and its data."""

from jaxabc._model.factors import Prior
from jaxabc._model.host import HostSimulator
from jaxabc._model.model import Model

__all__ = ["HostSimulator", "Model", "Prior"]
