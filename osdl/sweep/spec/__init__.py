"""The sweep spec: what to search, validated before anything starts."""

from osdl.sweep.spec.parsing import load_spec, parse_spec, presets
from osdl.sweep.spec.search import AdaptiveSearch, Range
from osdl.sweep.spec.spec import AXES, Spec
from osdl.sweep.spec.text import AUTO

__all__ = ["AUTO", "AXES", "AdaptiveSearch", "Range", "Spec", "load_spec", "parse_spec", "presets"]
