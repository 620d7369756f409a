"""OpenTURNS's fixed rules. They give no bound, so their sizes were chosen knowing the answer."""

import numpy as np
import openturns as ot

from race import cases

ot.TBB.Disable()


def sine_tensor(seed, nodes):
    names = [f"x{k}" for k in range(cases.SINE_DIM)]
    function = ot.SymbolicFunction(names, ["sin(" + " + ".join(names) + ")"])
    rule = ot.GaussLegendre([nodes] * cases.SINE_DIM)
    return rule.integrate(function, ot.Interval(cases.SINE_DIM))[0], None


def keister_smolyak(seed, level):
    factors = [ot.GaussProductExperiment(ot.Normal())] * cases.KEISTER_DIM
    points, weights = ot.SmolyakExperiment(factors, level).generateWithWeights()
    return np.dot(weights, cases.keister(np.asarray(points))), None
