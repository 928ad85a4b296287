"""Rates such as events per list, with intervals over users, and the ratio of two arms' rates.

One user's lists and events go together, so a rate's variance comes from the users' totals, by the delta method (Deng,
Knoblich and Lu, 2018). The rate is then taken for a Poisson count with that variance, whose Jeffreys interval is
skewed as a rare event's is, and exists even for an arm with no events.
"""

from dataclasses import dataclass
from math import nan

import numpy as np
from scipy import stats

# With fewer users in an arm, or fewer with an event in both together, the variance is too uncertain for an interval.
FEWEST_USERS, FEWEST_WITH_EVENTS = 20, 10
_ENDS = (0.025, 0.975)
_HEAVY_QUANTILE, _HEAVY_EVENTS_FACTOR = 0.99, 3


@dataclass(frozen=True)
class Estimate:
    """A value with its 95% interval. What cannot be told is NaN."""

    value: float = nan
    low: float = nan
    high: float = nan


@dataclass(frozen=True)
class Comparison:
    """The arms' rates. `lift` is the challenger's over the control's, less 1, and `p_value` is its two-sided test."""

    control: Estimate
    challenger: Estimate
    lift: Estimate
    p_value: float = nan


def user_weights(counts: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """Winsorizing weights, below 1 for heavy users such as crawlers, who would decide the result. Arms play no part.

    Nobody counts with more trials than the 99th percentile, nor with over three times that of the counts above 0.
    """
    weights = np.ones(len(counts))
    for values, factor in ((trials, 1), (counts, _HEAVY_EVENTS_FACTOR)):
        if values.any():
            most = factor * np.quantile(values[values > 0], _HEAVY_QUANTILE, method="lower")
            weights = np.minimum(weights, most / np.maximum(values, most))
    return weights


def compared(counts: np.ndarray, trials: np.ndarray, is_challenger: np.ndarray) -> Comparison:
    """The arms' rates of `counts` per `trials`. Each array has a value for each user."""
    weights = user_weights(counts, trials)
    arms = [
        ((weights * counts)[own & (trials > 0)], (weights * trials)[own & (trials > 0)])
        for own in (~is_challenger, is_challenger)
    ]
    rates = [float(own.sum() / exposure.sum()) if len(own) else nan for own, exposure in arms]
    lift = rates[1] / rates[0] - 1 if rates[0] else nan
    if min(len(own) for own, _ in arms) < FEWEST_USERS or np.count_nonzero(counts[trials > 0]) < FEWEST_WITH_EVENTS:
        return Comparison(Estimate(rates[0]), Estimate(rates[1]), Estimate(lift))

    # An arm with no events shows nothing of how they cluster, and takes that from the other.
    dispersions = [
        _dispersion(*(arm if rate else other)) for arm, other, rate in zip(arms, arms[::-1], rates, strict=True)
    ]
    scales = np.array(dispersions) / [exposure.sum() for _, exposure in arms]
    shapes = rates / scales + 0.5
    ends = stats.gamma.ppf(np.array(_ENDS)[:, None], shapes, scale=scales)
    ends[0, np.equal(rates, 0)] = 0  # the interval of an arm with no events starts at 0
    ratio = shapes[1], shapes[0], 0, scales[1] / scales[0]
    low, high = (stats.betaprime.ppf(_ENDS, *ratio) - 1).tolist()
    control, challenger = (Estimate(rate, *own) for rate, own in zip(rates, ends.T.tolist(), strict=True))
    p_value = 2 * min(stats.betaprime.cdf(1, *ratio), stats.betaprime.sf(1, *ratio))
    return Comparison(
        control, challenger, Estimate(lift, low if rates[1] else -1.0, high if rates[0] else nan), float(p_value)
    )


def _dispersion(counts: np.ndarray, trials: np.ndarray) -> float:
    """The variance of the total count over its mean, as 1 for a Poisson count. It is widened as by Student's t."""
    users, residuals = len(counts), counts - trials * counts.sum() / trials.sum()
    widening = users / (users - 1) * (stats.t.ppf(_ENDS[1], users - 1) / stats.norm.ppf(_ENDS[1])) ** 2
    return max(widening * float(residuals @ residuals / counts.sum()), 1e-6)


def share_p_value(users: int, challengers: int, share: float) -> float:
    """The test for a sample ratio mismatch: the chance of arms whose sizes fit the share as badly as these do."""
    return float(stats.binomtest(challengers, users, share).pvalue)
