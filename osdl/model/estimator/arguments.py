"""The estimator's arguments, and the part of scikit-learn's protocol that is about them."""

import copy
import inspect
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, Self

from osdl.core.checks import choice
from osdl.core.errors import OsdlError, suggest
from osdl.core.tables.columns import ROLES, Names
from osdl.model.estimator.base import Fitted
from osdl.model.inputs.arguments import checked_scale, named_columns
from osdl.model.schema import ID_TYPES
from osdl.model.state import State
from osdl.ratings.settings import CorrectionGrid, Settings
from osdl.ratings.structures import Structure, Toroid, check_structure

_OF_EVENTS = ("seed", "id_type", "user_column", "item_column", "time_column")


class Arguments(Fitted):
    """The constructor's arguments. The class attributes are defaults for pickles that lack them."""

    trainer, prior_ridge, ranking, id_type = "online", 10.0, False, "text"
    user_column: str | None = None
    item_column: str | None = None
    rating_column: str | None = None
    time_column: str | None = None

    def __init__(
        self,
        structure: Structure | None = None,
        kappa: float = 2**-10,
        rho: float = 1 / 32,
        batch_size: int = 8,
        eta: float = 0.5,
        centering: str = "none",
        correction: str | Sequence[str] | None = "S1_0",
        seed: int = 0,
        *,
        beta: float | Sequence[float] | None = None,
        gamma: Any = "fit",
        metric: str = "rmse",
        ridge: float = 0.0,
        passes: int = 1,
        scale: tuple[float, float] | None = None,
        trainer: str = "online",
        prior_ridge: float = 10.0,
        ranking: bool = False,
        id_type: str = "text",
        user_column: str | None = None,
        item_column: str | None = None,
        rating_column: str | None = None,
        time_column: str | None = None,
    ) -> None:
        self.structure = Toroid() if structure is None else structure
        self.kappa, self.rho, self.batch_size, self.eta = kappa, rho, batch_size, eta
        self.centering, self.ridge, self.passes, self.seed = centering, ridge, passes, seed
        self.correction, self.beta, self.gamma, self.metric = correction, beta, gamma, metric
        self.scale, self.trainer, self.ranking, self.id_type = scale, trainer, ranking, id_type
        self.prior_ridge = prior_ridge
        self.user_column, self.item_column = user_column, item_column
        self.rating_column, self.time_column = rating_column, time_column
        self._state = None
        self._checked()

    def _checked(self) -> tuple[Settings, CorrectionGrid]:
        settings = Settings(**{field.name: getattr(self, field.name) for field in fields(Settings)})
        grid = CorrectionGrid.of(self.correction, self.beta, self.gamma, self.metric)
        checked_scale(self.scale)
        self._id_type()
        if self.ranking not in (True, False):
            raise OsdlError(f"ranking must be True or False, not {self.ranking!r}.")
        return settings, grid

    def _id_type(self) -> str:
        return choice("id_type", self.id_type, ID_TYPES)

    def _named(self) -> Names:
        return named_columns(*(getattr(self, f"{role}_column") for role in ROLES))

    def _with_choices(self, state: State) -> State:
        """The state with the present column names, `id_type` and `scale`, which apply with no new fit."""
        scale, schema = checked_scale(self.scale), state.schema
        wider = list(scale) if scale and scale != state.parameters.scale else None
        chosen: dict[str, Any] = {"named": self._named(), "id_type": self._id_type(), "scale": wider}
        return state if chosen.items() <= vars(schema).items() else replace(state, schema=replace(schema, **chosen))

    @classmethod
    def from_state(cls, state: State) -> Self:
        grid, schema, predictor = state.parameters.grid, state.schema, state.parameters.predictor
        named: dict[str, Any] = {f"{role}_column": column for role, column in schema.named.items()}
        model = cls(
            **(vars(predictor.dictionary.settings) if predictor else {"seed": state.seed}),
            **named,
            correction=grid.schemes[0] if len(grid.schemes) == 1 else grid.schemes,
            beta=grid.betas,
            gamma={"gamma0": grid.gamma0, "gamma1": grid.gamma1} if grid.gamma1 else "fit",
            metric=grid.metric,
            scale=checked_scale(schema.scale or state.parameters.scale),
            ranking=state.parameters.ranker is not None,
            id_type=schema.id_type,
        )
        model._state = state
        return model

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The arguments that the model was made with.

        Args:
            deep: scikit-learn passes this. It changes nothing, because a model holds no other estimator.

        Returns:
            A dict from each argument's name to its value. For a model of events, only those that apply to it.
        """
        arguments = self._arguments()
        if self._state and self._state.feedback.is_events:
            return {name: value for name, value in arguments.items() if name in _OF_EVENTS}
        return arguments

    def _arguments(self) -> dict[str, Any]:
        names = [*inspect.signature(Arguments).parameters, *inspect.signature(type(self)).parameters]
        if not any(each.kind is each.VAR_KEYWORD for each in inspect.signature(type(self)).parameters.values()):
            names = list(inspect.signature(type(self)).parameters)  # a subclass with arguments of its own
        return {name: getattr(self, name) for name in names if hasattr(self, name)}

    def set_params(self, **params: Any) -> Self:
        """Change arguments. If one is not valid, none changes.

        `id_type`, the column names and a wider `scale` apply to a fitted model at once. The others wait for the
        next `fit`.

        Args:
            **params: new values, by name. A name such as `structure__levels` sets one field of the structure.

        Returns:
            The model itself.
        """
        with self._changing:
            changed = copy.copy(self)
            for name, value in sorted(params.items()):  # a structure before its fields
                changed._set(name, value)
            changed._checked()
            if changed._state is not None:
                changed._state = changed.state_
            vars(self).update(vars(changed))
        return self

    def _set(self, name: str, value: Any) -> None:
        if name in (own := self._arguments()):
            setattr(self, name, Toroid() if name == "structure" and value is None else value)
            return
        nested = {f"structure__{field.name}": field.name for field in fields(check_structure(self.structure))}
        if name not in nested:
            raise OsdlError(f"OSDL has no argument {name!r}. {suggest(name, [*own, *nested])}")
        self.structure = replace(self.structure, **{nested[name]: value})

    def __repr__(self) -> str:
        if self._state and self._state.feedback.is_events:
            return f"<OSDL of {self._state.store.whole.size:,} events>"
        names = [*(field.name for field in fields(Settings)), "correction", *["ranking"] * bool(self.ranking)]
        return f"OSDL({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"

    def __sklearn_is_fitted__(self) -> bool:
        return self._state is not None

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, RegressorTags, Tags, TargetTags  # only scikit-learn calls this

        return Tags(
            estimator_type="regressor",
            target_tags=TargetTags(required=False),
            regressor_tags=RegressorTags(),
            input_tags=InputTags(categorical=True, string=True),
        )

    _estimator_type = "regressor"  # scikit-learn before 1.6 reads this instead
