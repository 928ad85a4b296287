"""JSON inside a plain array, which is how a model file holds text without a pickle."""

import json
from typing import Any

import numpy as np


def json_array(value: Any) -> np.ndarray:
    return np.frombuffer(json.dumps(value).encode(), np.uint8)


def json_value(array: np.ndarray) -> Any:
    return json.loads(array.tobytes())
