"""The route that says which models answer."""

from typing import NotRequired

from typing_extensions import TypedDict

from osdl.core.version import __version__
from osdl.event_store.records import CHALLENGER, CONTROL
from osdl.model.updates.policy import is_refit_due
from osdl.serving.arms import Arms
from osdl.serving.requests.calls import Call, Route


class ModelFields(TypedDict):
    source: str
    version: str
    feedback: str
    users: int
    items: int
    position: NotRequired[int]
    refit_due: NotRequired[bool]


class ChallengerFields(ModelFields):
    share: float


class ModelReply(ModelFields):
    osdl: str
    challenger: NotRequired[ChallengerFields]


def _described(arms: Arms, arm: str) -> ModelFields:
    view = arms.followers[arm].view if arm in arms.followers else None
    served = view.served if view else arms.served(arm)
    fields: ModelFields = {
        "source": served.source,
        "version": arms.version_of(served, arm),
        "feedback": served.state.feedback.kind,
        "users": len(served.state.users),
        "items": len(served.state.items),
    }
    return {**fields, "position": view.position, "refit_due": is_refit_due(served.state)} if view else fields


def model_route(arms: Arms) -> Route:
    async def model(call: Call) -> ModelReply:
        """Which model answers.

        With an event store, `position` is how far this worker has applied it, and `refit_due` says when to fit again.
        """
        reply: ModelReply = {**_described(arms, CONTROL), "osdl": __version__}
        if arms.share:
            reply["challenger"] = {**_described(arms, CHALLENGER), "share": arms.share}
        return reply

    return Route("GET", "/model", model, asks_model=False)
