"""The sweep spec: what to search, validated before anything starts."""

from osdl.sweep.spec.parsing import (
    AUTO,
    AXES,
    FORMAT_VERSION,
    MAX_SPEC_BYTES,
    MAX_TRIALS,
    EarlyStopping,
    Spec,
    load_spec,
    parse_spec,
    presets,
)
from osdl.sweep.spec.search import AdaptiveSearch, Range

__all__ = [
    "AUTO",
    "AXES",
    "FORMAT_VERSION",
    "MAX_SPEC_BYTES",
    "MAX_TRIALS",
    "AdaptiveSearch",
    "EarlyStopping",
    "Range",
    "Spec",
    "load_spec",
    "parse_spec",
    "presets",
]
