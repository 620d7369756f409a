"""Calls on the best of two and of five assets, as in Andersen and Broadie (2004), Table 2."""

import estimand as es
from estimand_lsm import LSM

PRINTED = {
    (2, 90): (8.053, 8.082),
    (2, 100): (13.892, 13.934),
    (2, 110): (21.316, 21.359),
    (5, 90): (16.602, 16.655),
    (5, 100): (26.109, 26.292),
    (5, 110): (36.704, 36.832),
}


def max_call(assets, spot):
    model = es.BlackScholes([spot] * assets, 0.2, rate=0.05, dividend=0.1)
    return es.Bermudan(model, es.Call(100, on=es.Best()), 3, 9)


def intervals(results):
    parts = results.by("assets", "spot").items()
    return {key: (part.mean("low"), part.mean("high")) for key, part in parts}


def overlaps(results):
    return all(
        low < PRINTED[key][1] and PRINTED[key][0] < high
        for key, (low, high) in intervals(results).items()
    )


def widths(results, assets):
    return [high - low for key, (low, high) in intervals(results).items() if key[0] == assets]


def holds_known_value(results):
    low, high = intervals(results)[2, 100]
    return low < 13.902 < high, f"[{low:.3f}, {high:.3f}]"


def table(results):
    return [
        {
            "assets": assets,
            "spot": spot,
            "paper's interval": "[{:.3f}, {:.3f}]".format(*PRINTED[assets, spot]),
            "ours": f"[{low:.3f}, {high:.3f}]",
        }
        for (assets, spot), (low, high) in intervals(results).items()
    ]


study = es.Study(
    title="Max-calls on two and five assets",
    description="Independent assets, volatility 20%, dividend 10%, rate 5%, 9 dates in 3 years.",
    problems=es.sweep("{assets} assets at {spot}", max_call, assets=[2, 5], spot=[90, 100, 110]),
    methods={"LSM": LSM(upper=True)},
    budgets=[2**18],
    repeats=1,
    seed=1,
    references={"2 assets at 100": 13.902},
    full={"budgets": [2 * 10**6], "repeats": 3},
    claims=[
        es.Claim(
            "Two assets at 100: the interval holds the value", holds_known_value, paper=13.902
        ),
        es.Claim("Every interval meets the paper's", overlaps),
        es.Claim("Widths on two assets", lambda r: widths(r, 2), at_most=0.06),
        es.Claim("Widths on five assets", lambda r: widths(r, 5), at_most=0.12),
    ],
    tables={"Table 2": table},
)
