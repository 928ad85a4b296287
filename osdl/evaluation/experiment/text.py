"""An A/B test as tables and a few sentences."""

from collections.abc import Callable
from math import isnan

from osdl.evaluation.experiment.periods import AbTest, time_label
from osdl.evaluation.experiment.rates import FEWEST_USERS, FEWEST_WITH_EVENTS, Estimate
from osdl.evaluation.experiment.result import ARMS, Experiment, Measure
from osdl.evaluation.text import aligned
from osdl.event_store.records import CHALLENGER

_MOST_TESTS, _MOST_VERSIONS = 10, 4


def title(result: Experiment) -> str:
    first, last = result.period.tests[0].number, result.period.tests[-1].number
    return f"A/B test {first}" if first == last else f"A/B tests {first} to {last}"


def scope(result: Experiment) -> str:
    lists = f"Lists of the page {result.page}" if result.page else "Lists"
    return (
        f"{lists} from {time_label(result.first)} to {time_label(result.last)} UTC, with a share of "
        f"{result.period.share:g} for the challenger."
    )


def measure_label(measure: Measure) -> str:
    name, comma, rest = measure.name.rpartition(", credited")
    return f"{name} per {measure.per}{comma}{rest}" if comma else f"{measure.name} per {measure.per}"


def verdict(result: Experiment) -> str:
    """Whether the arms differ, in one sentence."""
    rates, label = result.primary.rates, measure_label(result.primary)
    if isnan(rates.p_value):
        return (
            f"It is too early to tell whether the arms differ in {label}, which takes {FEWEST_USERS} users in each "
            f"arm, and {FEWEST_WITH_EVENTS} in all who have such an event."
        )
    doubt = "" if result.fits_share else ", but the arms' sizes put the test in doubt"
    figures = f"{_lift_text(rates.lift.value)} (95% interval {_interval(rates.lift, _lift_text)})"
    if not result.winner:
        return f"There is no clear difference between the arms: the challenger's lift in {label} is {figures}{doubt}."
    side = "higher" if result.winner == CHALLENGER else "lower"
    if isnan(rates.lift.value):
        return f"The arms differ: the challenger is higher in {label}, where the control has no such event{doubt}."
    return f"The arms differ: the challenger is {side} in {label}, with a lift of {figures}{doubt}."


def notes(result: Experiment) -> list[str]:
    """What should make a reader doubt the result."""
    found, period = [], result.period
    if not result.fits_share:
        found.append(
            f"The arms' sizes do not fit the share: the challenger has {result.users[1] / sum(result.users):.1%} of "
            f"{sum(result.users):,} users, not {period.share:.1%}. Lists of one arm may have failed or gone "
            "unrecorded. Find the cause before you trust the result."
        )
    if result.users_in_both:
        found.append(f"{result.users_in_both:,} users had lists of both arms, and were left out.")
    if result.lacking_kinds:
        found.append(f"There is no event of the kind {', '.join(map(repr, result.lacking_kinds))}. Check the target.")
    elif not result.by_id + result.by_item:
        found.append(
            "No event was credited to a list. Send events with the list's list_id, or with its user or session."
        )
    if several := [arm for arm, versions in zip(ARMS, result.versions, strict=True) if len(versions) > 1]:
        found.append(f"Several versions made the lists of the {' and the '.join(several)}, and are judged together.")
    return found


def crediting(result: Experiment) -> str:
    heavy = f" The {result.heavy_users:,} heaviest users count less than in full." if result.heavy_users else ""
    return (
        f"{result.by_id:,} events were credited to a list by its list_id, and {result.by_item:,} by their user or "
        f"session and their item, within {result.within / 3600:g} h.{heavy}"
    )


def _rate_text(value: float) -> str:
    return "–" if isnan(value) else f"{value:,.0f}" if value >= 1000 else f"{value:#.3g}".removesuffix(".")


def _lift_text(value: float) -> str:
    return "–" if isnan(value) else f"{value:+.1%}"


def _interval(estimate: Estimate, text: Callable[[float], str]) -> str:
    return f"above {text(estimate.low)}" if isnan(estimate.high) else f"{text(estimate.low)} to {text(estimate.high)}"


def _cell(estimate: Estimate, text: Callable[[float], str]) -> str:
    return text(estimate.value) if isnan(estimate.low) else f"{text(estimate.value)} ({_interval(estimate, text)})"


def versions_text(versions: list[str]) -> str:
    return ", ".join(versions if len(versions) <= _MOST_VERSIONS else [versions[0], "…", versions[-1]]) or "–"


def arms_table(result: Experiment) -> list[list[str]]:
    """A header, the arms' sizes, and a row for each measure."""
    rows = [["", *ARMS, "lift"], ["version", *map(versions_text, result.versions), ""]]
    rows += [[name, *(f"{size:,}" for size in getattr(result, name)), ""] for name in ("users", "lists")]
    for measure in result.measures:
        label, rates = measure_label(measure) + " *" * (measure is result.primary), measure.rates
        rows.append([label, *(_cell(getattr(rates, arm), _rate_text) for arm in ARMS), _cell(rates.lift, _lift_text)])
    return rows


STAR_MEANING = "* The primary measure, which alone decides. In brackets are 95% intervals over users."
OTHER_TESTS = "A change of version or share starts a new test. Choose one with --test, or add several up with --since."


def tests_table(tests: list[AbTest]) -> list[list[str]]:
    """A header, and the latest tests."""
    rows = [["test", "from (UTC)", "to", "share", *ARMS]]
    for test in tests[-_MOST_TESTS:]:
        versions = (test.versions.get(arm, "–") for arm in ARMS)
        rows.append([str(test.number), time_label(test.start), time_label(test.last), f"{test.share:g}", *versions])
    return rows


def describe_experiment(result: Experiment) -> str:
    parts = [f"{title(result)}. {scope(result)}", "\n".join([*aligned(arms_table(result)), STAR_MEANING])]
    parts += [crediting(result), "\n".join([verdict(result), *(f"Warning: {note}" for note in notes(result))])]
    if len(result.tests) > len(result.period.tests):
        parts.append("\n".join([OTHER_TESTS, *aligned(tests_table(result.tests))]))
    return "\n\n".join(parts)
