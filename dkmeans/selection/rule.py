"""Each criterion's pick, and the recommendation: a test for structure, then a vote."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import t as student

# +1 where higher is better.
_SENSE = {
    "calinski_harabasz": 1,
    "davies_bouldin": -1,
    "silhouette": 1,
    "centroid_silhouette": 1,
    "bic": -1,
    "aic": -1,
    "bic_fixed": -1,
    "aic_fixed": -1,
}
# One of each kind: the centre-based silhouette and AIC would only second their siblings.
VOTERS = ("gap_peak", "bic", "calinski_harabasz", "silhouette", "davies_bouldin")
_FALSE_ALARMS = 0.01


def recommend(scores: pd.DataFrame, n_references: int) -> dict[str, Any]:
    """The attributes of `choose_k`'s result, from its table over k. Flags are 0 or 1."""
    picks = _picks(scores)
    attrs = {f"best_k_{name}": k for name, k in picks.items()}
    several = scores.loc[2:]
    votes = [picks[name] for name in VOTERS if picks.get(name, 1) > 1]
    if not votes or not _has_structure(several, n_references):
        verdict = (
            f"No cluster structure found up to k={scores.index[-1]}: k-means divides this data no "
            "better than it divides uniform noise."
        )
        return {"best_k": 1, "has_structure": 0, "at_edge": 0, "verdict": verdict, **attrs}
    ranks = _mean_ranks(several)
    best = min(sorted(set(votes)), key=lambda k: (-votes.count(k), ranks[k]))
    verdict = f"k={best} is recommended, by {votes.count(best)} of {len(VOTERS)} criteria."
    if votes.count(best) <= len(VOTERS) / 2:
        others = " and ".join(f"k={k}" for k in sorted(set(votes) - {best}))
        verdict += f" That is no majority: look at {others} too." if others else ""
    edge = (
        "larger" if best == several.index[-1] else "smaller" if 2 < best == several.index[0] else ""
    )
    if edge:
        verdict += f" It lies at the edge of the range, so try {edge} values of k."
    return {
        "best_k": best,
        "has_structure": 1,
        "at_edge": int(bool(edge)),
        "verdict": verdict,
        **attrs,
    }


def _has_structure(scores: pd.DataFrame, n_references: int) -> bool:
    """Student's test at each k, one-sided, with Bonferroni's correction."""
    limit = student.isf(_FALSE_ALARMS / len(scores), n_references - 1)
    return bool((scores["structure"] > limit).any())


def _picks(scores: pd.DataFrame) -> dict[str, int]:
    """Without the criteria that are undefined throughout."""
    picks = {}
    if len(scores) > 2 and scores["sse"].iloc[0] > scores["sse"].iloc[-1]:
        picks["elbow"] = _elbow(scores["sse"])
    for name, sense in _SENSE.items():
        if name in scores and scores[name].notna().any():
            picks[name] = (sense * scores[name].dropna()).idxmax()
    if len(defined := scores[["gap", "gap_se"]].dropna()):
        gap, lower = defined["gap"], defined["gap"] - defined["gap_se"]
        picks["gap"] = (gap >= lower.shift(-1, fill_value=-np.inf)).idxmax()
        if len(gap := gap.loc[2:]):
            picks["gap_peak"] = (gap >= lower[gap.idxmax()]).idxmax()
    return {name: int(k) for name, k in picks.items()}


def _elbow(sse: pd.Series) -> int:
    """Where the curve lies farthest below the line between its ends."""
    line = np.interp(sse.index, sse.index[[0, -1]], sse.iloc[[0, -1]])
    return int((line - sse).idxmax())


def _mean_ranks(scores: pd.DataFrame) -> pd.Series:
    """Of each k among all, by the voters' scores; lower is better."""
    merits = [scores["gap"], *(_SENSE[name] * scores[name] for name in VOTERS[1:])]
    return pd.concat(merits, axis=1).rank(ascending=False, na_option="bottom").mean(axis=1)
