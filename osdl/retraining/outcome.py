"""The two ends of a retraining in MLflow: finding the old model, and recording what became of it."""

import os
from dataclasses import dataclass, replace
from typing import Any, Self

from osdl.core.checks import warn
from osdl.model.estimator import OSDL
from osdl.tracking import views
from osdl.tracking.client import connected
from osdl.tracking.fitted_models import FitRecord, fitted_models
from osdl.tracking.opening import open_model
from osdl.tracking.promotions import BEST, PROMOTED, make_best
from osdl.tracking.registry import aliases_of, unless_missing
from osdl.tracking.updates import ALIAS as UPDATED
from osdl.tracking.updates import pending_update
from osdl.tracking.workspace import NoDatabaseError, existing_tracking_uri

PROMOTED_NEW, KEPT, UNCHANGED = "promoted", "kept", "unchanged"


@dataclass(frozen=True)
class Production:
    """A name as it stood when a retraining began. `source` is the version that the new model follows from."""

    name: str
    tracking_uri: str | None
    workspace: str | os.PathLike[str] | None
    aliases: dict[str, str]
    source: str | None

    @classmethod
    def of(cls, name: str, tracking_uri: str | None, workspace: str | os.PathLike[str] | None) -> Self:
        try:
            store = existing_tracking_uri(tracking_uri, workspace)
        except NoDatabaseError:
            return cls(name, tracking_uri, workspace, {}, None)
        with connected(store, name) as client:
            aliases = _aliases(client, name)
            if BEST in aliases and (updated := pending_update(client, name)):
                warn(f"This follows version {updated}, which holds the updates and the rules that @best was given.")
                return cls(name, tracking_uri, workspace, aliases, updated)
        return cls(name, tracking_uri, workspace, aliases, aliases.get(BEST))

    def model(self) -> OSDL | None:
        return (
            open_model(f"models:/{self.name}/{self.source}", self.tracking_uri, self.workspace) if self.source else None
        )

    def keep(self, record: FitRecord, reason: str) -> dict[str, Any]:
        with fitted_models(self.name, self.tracking_uri, self.workspace) as models:
            run_id = models.log(_with_outcome(record, KEPT, reason))
            return self._result(KEPT, reason, _aliases(models.client, self.name).get(BEST), run_id)

    def promote(self, model: OSDL, record: FitRecord, reason: str, *, force: bool) -> dict[str, Any]:
        """Register the model and make it `@best`, unless the name has changed meanwhile, which that would undo."""
        with fitted_models(self.name, self.tracking_uri, self.workspace) as models:
            outcome, aliases = KEPT, _aliases(models.client, self.name)
            if aliases != self.aliases:
                reason = f"The model '{self.name}' was changed while this ran. Run it again to start from the new one."
            else:
                version = models.version_of(model, _with_outcome(record, PROMOTED_NEW, reason))
                if (number := str(version.version)) == aliases.get(BEST):
                    outcome, reason = UNCHANGED, f"Nothing is new, so the fit gave version {number} again."
                elif PROMOTED in version.tags and not force:
                    reason = (
                        f"The fit gave version {number} again, which has left production. To undo that, promote it."
                    )
                else:
                    make_best(models.client, version, again=True)
                    return self._result(PROMOTED_NEW, reason, number, version.run_id)
            return self._result(outcome, reason, aliases.get(BEST), models.log(_with_outcome(record, outcome, reason)))

    def _result(self, outcome: str, reason: str, version: str | None, run_id: str) -> dict[str, Any]:
        return {
            "promoted": outcome == PROMOTED_NEW,
            "outcome": outcome,
            "reason": reason,
            "model_uri": f"models:/{self.name}@{BEST}",
            "version": version,
            "run_id": run_id,
        }


def _aliases(client: Any, name: str) -> dict[str, str]:
    aliases = unless_missing(aliases_of, client, name) or {}
    return {alias: number for alias, number in aliases.items() if alias in (BEST, UPDATED)}


def _with_outcome(record: FitRecord, outcome: str, reason: str) -> FitRecord:
    return replace(record, tags={views.OUTCOME: outcome, views.DESCRIPTION: views.plain(reason)})
