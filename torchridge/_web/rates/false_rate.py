"""False-discovery rates, from the scores of a sample's filaments and of those in catalogues that have none."""

import numpy as np

_TAIL = 20  # The best false filaments, whose scores say how often chance does better still.


def false_rates(
    score: np.ndarray, length: np.ndarray, false_score: np.ndarray, false_length: np.ndarray, catalogues: float
) -> np.ndarray:
    """For each filament, the least share of false length in any cut on the score that keeps it.

    The false ones are pooled from so many catalogues. False length is counted as its mean plus one standard
    deviation. That adds little in a large web, but by the mean alone, one catalogue of noise in ten would keep its best
    filament at a rate of 0.1.
    """
    if len(false_score) < 2:  # Only its rank among the catalogues is known.
        return np.full(len(score), min(1.0, (1 + len(false_score)) / (1 + catalogues)))
    order = np.argsort(-score)
    mean, variance = (_above(score[order], false_score, false_length**power) / catalogues for power in (1, 2))
    kept = np.cumsum(length[order])[np.searchsorted(-score[order], -score[order], side="right") - 1]
    rates = np.empty(len(score))
    rates[order] = np.minimum.accumulate(((mean + np.sqrt(variance)) / kept)[::-1])[::-1]
    return np.minimum(rates, 1.0)


def rounded_up(rates: np.ndarray, false_count: int) -> np.ndarray:
    """To one digit, and to no less than so many false filaments can tell."""
    rates = np.maximum(rates, 1 / (1 + false_count))
    scale = 10 ** np.ceil(-np.log10(rates) - 1e-9)
    return np.ceil(rates * scale - 1e-9) / scale


def _above(cuts: np.ndarray, score: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The sum of the values whose scores reach each cut, with a smooth tail where few or none do.

    Excesses over a high score are taken to be exponential. Their scale is known only from m of them, with the sum s, so
    a new one passes x with the probability (1 + x / s)^-m.
    """
    order = np.argsort(-score)
    score, totals = score[order], np.append(0, np.cumsum(values[order]))
    best = min(_TAIL, len(score) // 2)
    scale = max(float((score[:best] - score[best]).sum()), 1e-12)
    tail = totals[best] * (1 + np.maximum(cuts - score[best], 0) / scale) ** -best
    return np.maximum(totals[np.searchsorted(-score, -cuts, side="right")], tail)
