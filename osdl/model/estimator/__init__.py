"""The public estimator, which speaks in frames and ids."""

from osdl.model.estimator.base import BaselineWarning, NotFittedError
from osdl.model.estimator.model import OSDL

__all__ = ["OSDL", "BaselineWarning", "NotFittedError"]
