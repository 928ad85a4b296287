"""A model behind MLflow's pyfunc interface. MLflow imports this module by name, so nothing is pickled."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.errors import OsdlError
from osdl.model.estimator import OSDL
from osdl.model.frames import check_frame, rating_values
from osdl.model.storage import model_file, read_state


class RatingModel:
    def __init__(self, model: OSDL) -> None:
        self.model = model

    def get_raw_model(self) -> OSDL:
        return self.model

    def predict(self, model_input: pd.DataFrame, params: dict[str, Any] | None = None) -> Any:
        """Fill in the blanks of a frame with user, item and, optionally, rating.

        Rows with a rating are their user's history, and come back as they are. With the parameter `top_n`, the
        answer is instead a frame of each user's best unrated items.
        """
        try:
            return self._answer(model_input, (params or {}).get("top_n", 0))
        except OsdlError as error:
            from mlflow.exceptions import MlflowException

            # The scoring server answers this with status 400 and the message, and anything else with a traceback.
            raise MlflowException.invalid_parameter_value(str(error)) from None

    def _answer(self, frame: pd.DataFrame, top_n: int) -> Any:
        check_frame(frame, "The input", ("user",) if top_n else ("user", "item"))
        ratings = rating_values(frame, "the input") if "rating" in frame else np.full(len(frame), np.nan)
        rated = ~np.isnan(ratings)
        history = frame[rated] if rated.any() else None
        if top_n:
            return self.model.recommend(frame["user"], top_n, history)
        if history is None:
            return self.model.predict(frame)
        answer = np.empty(len(frame))
        answer[rated], answer[~rated] = (
            pd.to_numeric(history["rating"]),
            self.model.predict(frame[~rated], history),
        )
        return answer


def _load_pyfunc(path: str) -> RatingModel:
    return RatingModel(OSDL.from_state(read_state(model_file(Path(path)))))
