"""A sweep's plan says what it is: its data, spec and tracking URI. Only --extend may change it, by widening it."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from osdl.compat.journals import earlier_preset
from osdl.core.errors import OsdlError
from osdl.sweep.journal import Journal
from osdl.sweep.samplers import Sampler
from osdl.sweep.spec import AUTO, AXES, Spec, load_spec
from osdl.sweep.trial import trial_key

# A spec's stored form leaves out newer keys at their defaults.
_DEFAULTS = {axis: list(usual) for axis, usual in AXES.items() if usual != AUTO} | {"blend": False, "ranking": False}


def _changes(before: Mapping[str, Any], now: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
    before, now = {**_DEFAULTS, **before}, {**_DEFAULTS, **json.loads(json.dumps(now))}
    return {key: (before.get(key), now.get(key)) for key in before | now if before.get(key) != now.get(key)}


def _widens(key: str, before: Any, now: Any) -> bool:
    """The trials so far stay in the sweep, so `auto` may give way to values, and values to `auto`."""
    if key in ("blend", "ranking"):
        return bool(now)
    if key == "search":
        return bool(before and now) and now["adaptive"] > before["adaptive"]
    if key != "structures" and key not in AXES and not key.startswith(("ranker.", "sequence.")):
        return False
    if before is None:  # a setting for lists that was left at its default
        return True
    if isinstance(before, dict) and isinstance(now, dict) and before.keys() == now.keys():
        ((low, high),), ((new_low, new_high),) = before.values(), now.values()
        return bool(new_low <= low and high <= new_high)
    if isinstance(before, list) and isinstance(now, list):
        return all(value in now for value in before)
    return now is not None and AUTO in (before, now)


def spec_as_begun(spec: Spec, journal: Journal) -> Spec:
    """A preset may have changed since the sweep began, or PyTorch have come, and the same command must resume it."""
    if not (plan := journal.read("plan")):
        return spec
    first = spec.fallback
    if preset := earlier_preset(spec.name, plan):
        today = load_spec(spec.name)
        on_events = [today.on_events, today.on_events.fallback] if today.on_events else []
        if spec in (on_events if "ranker" in preset else [today]):
            first = load_spec(preset)
    if first is None or _changes(plan["identity"], {**plan["identity"], **first.to_dict()}):
        return spec
    return replace(first, name=spec.name)


def check_plan(name: str, journal: Journal, identity: Mapping[str, Any], *, extend: bool) -> bool:
    """Refuses what the stored plan does not allow, and returns whether `identity` extends it."""
    plan = journal.read("plan")
    changes = _changes(plan["identity"], identity) if plan else {}
    others = {key: change for key, change in changes.items() if not _widens(key, *change)}
    if not changes or (extend and not others):
        return bool(changes)
    described = "; ".join(
        f"{key} was {old}, and is now {new}" for key, (old, new) in (others if extend else changes).items()
    )
    if extend:
        raise OsdlError(
            f"--extend can only add values to the grid of '{name}', but {described}. "
            "Keep all that the sweep had, or give this one another --name."
        )
    fix = (
        "Give this one another --name." if others else "Add --extend to train only what is new, or use another --name."
    )
    raise OsdlError(f"The sweep '{name}' already exists with another spec or other data: {described}. {fix}")


def extend_plan(journal: Journal, identity: Mapping[str, Any], spec: Spec, sampler: Sampler) -> None:
    """A wider grid's new trials are one more generation. An adaptive sampler just goes on proposing."""
    plan, generations = journal.read("plan") or {}, journal.generations()
    if spec.adaptive is None:
        known = {trial_key(settings) for generation in generations for settings in generation}
        generations.append([settings for settings in sampler.propose([]) if trial_key(settings) not in known])
    journal.save_generations(generations, identity=identity, edition=plan.get("edition", 0) + 1)
