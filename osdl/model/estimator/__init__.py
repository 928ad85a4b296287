"""The public estimator, which speaks in frames and ids."""

from osdl.model.estimator.base import NotFittedError
from osdl.model.estimator.model import OSDL

__all__ = ["OSDL", "NotFittedError"]
