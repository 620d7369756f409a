"""Tsitsiklis and Van Roy's rule beside Longstaff and Schwartz's, and the truth."""

import estimand as es
from estimand_lsm import LSM

VALUES, FLOWS = "tsitsiklis-van-roy", "longstaff-schwartz"


def method(rule, degree):
    return LSM(es.Laguerre(degree), rule=rule)


def in_sample_bias(results, **which):
    return results.mean("in_sample", **which) - results.mean("reference", **which)


def table(results):
    return [
        {
            "rule": rule,
            "degree": degree,
            "in sample": part.mean("in_sample"),
            "on fresh paths": part.mean("value"),
            "exact": part.mean("reference"),
        }
        for (rule, degree), part in results.by("rule", "degree").items()
    ]


study = es.Study(
    title="Two regression rules on the put with 50 dates",
    description=(
        "Regressing estimated values on all paths passes each date's fitting error on to the next, "
        "so its own figure is too high until the basis grows. Regressing realised cash flows uses "
        "the fit only to decide. On fresh paths either policy gives a lower bound."
    ),
    problems={"put": es.Bermudan(es.BlackScholes(36, 0.2, rate=0.06), es.Put(40), 1, 50)},
    methods=es.sweep("{rule}, degree {degree}", method, rule=[VALUES, FLOWS], degree=[2, 4, 8]),
    budgets=[2**16],
    repeats=4,
    seed=1,
    full={"budgets": [10**6], "repeats": 20},
    claims=[
        es.Claim(
            "Value regression's own figure is too high with quadratics",
            lambda r: in_sample_bias(r, rule=VALUES, degree=2),
            at_least=0.2,
        ),
        es.Claim(
            "That bias falls to this share at degree 8",
            lambda r: (
                in_sample_bias(r, rule=VALUES, degree=8) / in_sample_bias(r, rule=VALUES, degree=2)
            ),
            at_most=0.5,
        ),
        es.Claim(
            "No price on fresh paths passes the truth by more standard errors than this",
            lambda r: max(r.array("deviation") / r.array("stderr")),
            at_most=4,
        ),
        es.Claim(
            "Cash-flow regression falls short by little at every degree",
            lambda r: [-r.bias(rule=FLOWS, degree=degree) for degree in (2, 4, 8)],
            at_most=0.003,
        ),
        es.Claim(
            "Its policy is the better one at every degree",
            lambda r: [
                r.bias(rule=FLOWS, degree=d) - r.bias(rule=VALUES, degree=d) for d in (2, 4, 8)
            ],
            at_least=0,
        ),
    ],
    tables={"The two rules": table},
)
