"""The races: who runs in each, with what settings, and the ratio that we aim for."""

from typing import NamedTuple

from scipy import stats

from race import cases
from race.timing import Call


class Entry(NamedTuple):
    """A contestant, and the least and the most seeds to run it on."""

    label: str
    call: Call
    seeds: tuple[int, int]


class Race(NamedTuple):
    """One problem.

    Our time is set against the fastest of the `rivals`. The `others` are formulas, rules that were
    sized knowing the answer, and so on: they are shown, whoever wins, and set no target. With no
    `tolerance`, our RMS error must be no larger than the fastest rival's.
    """

    title: str
    truth: float
    tolerance: float | None
    target: float
    ours: Entry
    rivals: tuple[Entry, ...]
    others: tuple[Entry, ...] = ()


ONCE, FEW, SEVERAL, MANY = (1, 1), (2, 5), (3, 20), (12, 40)


def excusable_misses(seeds):
    """The most seeds that may miss the tolerance. A sound 95% bound fails once in 1,000 checks."""
    return stats.binom.isf(1e-3, seeds, 0.05)


def entry(label, name, seeds=SEVERAL, **settings):
    return Entry(label, Call(name, settings), seeds)


def ours(function, seeds=(5, 40), **settings):
    return entry("Estimand", f"ours.{function}", seeds, **settings)


PATHS = 2**17


def throughput(title, function, truth, spread, bias, target):
    """The same number of paths for all. An answer must lie within their 95% bound."""
    rivals = (
        entry("NumPy, in blocks", f"with_numpy.{function}", paths=PATHS),
        entry("FinancePy", f"with_financepy.{function}", paths=PATHS),
        entry("QuantLib", f"with_quantlib.{function}", ONCE, paths=PATHS),
    )
    tolerance = bias + 1.96 * spread / PATHS**0.5
    return Race(title, truth, tolerance, target, ours(function, paths=PATHS), rivals)


def heston(model, digital, rtol, target, qmcpy=None, pyfeng=None, quantlib=None):
    """The peers' settings come from `tune_heston.py`."""
    problem, truth = {"model": model, "digital": digital}, cases.HESTON_VALUES[model, digital]
    rivals = [
        entry(
            f"{peer}, conditional {settings['scheme']}, {settings['steps']} steps",
            f"with_{peer.lower()}.heston",
            **problem,
            **settings,
        )
        for peer, settings in (("QMCPy", qmcpy), ("pyfeng", pyfeng))
        if settings
    ]
    others = [
        entry("QuantLib, Fourier integral", "with_quantlib.heston_formula", **problem),
        entry("Estimand, es.exact", "ours.heston_formula", **problem),
    ]
    if quantlib:
        label = "QuantLib, QE on Sobol' points, sized by hand"
        others.append(entry(label, "with_quantlib.heston_sobol", FEW, **problem, **quantlib))
    contract = "digital" if digital else "call"
    title = f"Heston {contract} to {rtol:.2%} of its value, 4 kappa theta / xi^2 = {model}"
    our_entry = ours("heston", **problem, rtol=rtol)
    return Race(title, truth, rtol * truth, target, our_entry, tuple(rivals), tuple(others))


RACES = {
    "T1": throughput(
        "Heston call, 2^17 plain paths of 100 Euler steps",
        "heston_paths",
        cases.HESTON_VALUES["1", False],
        spread=8.6,
        bias=0.01,
        target=6,
    ),
    "T2": throughput(
        "Asian call, 2^17 plain paths of 50 fixings",
        "asian_paths",
        cases.ASIAN_VALUE,
        spread=8.1,
        bias=0,
        target=4,
    ),
    "P1": Race(
        "Asian call to 1e-4",
        cases.ASIAN_VALUE,
        tolerance=1e-4,
        target=20,
        ours=ours("asian", atol=1e-4),
        rivals=(entry("QMCPy, PCA and geometric control", "with_qmcpy.asian", (5, 20), atol=1e-4),),
        others=(
            entry(
                "pyfeng, Choi's quadrature, sized by hand", "with_pyfeng.asian_formula", nodes=[3]
            ),
            entry("QuantLib, Turnbull and Wakeman's formula", "with_quantlib.asian_formula"),
            entry(
                "QuantLib, Sobol' and control, sized by hand",
                "with_quantlib.asian_sobol",
                ONCE,
                paths=2**16,
            ),
        ),
    ),
    "P2": Race(
        "Call on a basket of 4 to 1e-4",
        cases.BASKET_VALUE,
        tolerance=1e-4,
        target=100,
        ours=ours("basket", atol=1e-4),
        rivals=(
            entry("QMCPy, PCA, 8 nets", "with_qmcpy.basket", atol=1e-4, rule="student"),
            entry("QMCPy, PCA, one net", "with_qmcpy.basket", atol=1e-4, rule="walsh"),
        ),
        others=(
            entry(
                "QuantLib, Choi's quadrature, sized by hand",
                "with_quantlib.basket_formula",
                fineness=6,
            ),
            entry(
                "QuantLib, Sobol', sized by hand", "with_quantlib.basket_sobol", ONCE, paths=2**22
            ),
        ),
    ),
    "P3": heston(
        "1",
        digital=True,
        rtol=1e-3,
        target=3,
        qmcpy={"scheme": "splitting", "steps": 16, "rule": "walsh", "allowed": 3.49e-4},
        pyfeng={"scheme": "qe", "steps": 10, "paths": 13176},
        quantlib={"steps": 8, "paths": 2**15},
    ),
    "P4": heston(
        "1",
        digital=False,
        rtol=1e-3,
        target=2,
        qmcpy={"scheme": "splitting", "steps": 24, "rule": "student", "allowed": 0.0035},
        pyfeng={"scheme": "poisson-gamma", "steps": 1, "paths": 1310925},
        quantlib={"steps": 16, "paths": 2**15},
    ),
    # To 1e-4, pyfeng takes over twice as long as QMCPy on the digital, and a minute on the call.
    "P3-fine": heston(
        "1",
        digital=True,
        rtol=1e-4,
        target=20,
        qmcpy={"scheme": "splitting", "steps": 64, "rule": "walsh", "allowed": 4.88e-5},
    ),
    "P4-fine": heston(
        "1",
        digital=False,
        rtol=1e-4,
        target=20,
        qmcpy={"scheme": "splitting", "steps": 80, "rule": "walsh", "allowed": 5.7e-4},
    ),
    "H2.6": heston(
        "2.6",
        digital=False,
        rtol=1e-3,
        target=2,
        qmcpy={"scheme": "qe", "steps": 12, "rule": "student", "allowed": 6.03e-3},
        pyfeng={"scheme": "qe", "steps": 8, "paths": 143864},
    ),
    "H0.3": heston(
        "0.3",
        digital=False,
        rtol=1e-3,
        target=2,
        qmcpy={"scheme": "qe", "steps": 12, "rule": "walsh", "allowed": 2.76e-3},
        pyfeng={"scheme": "poisson-gamma", "steps": 1, "paths": 112432},
    ),
    "P5": Race(
        "Bermudan put, 50 dates",
        cases.PUT_VALUE,
        tolerance=None,
        target=20,
        ours=ours("put", (40, 40), paths=2**11, training=2**11),
        rivals=(
            entry("FinancePy, 10^5 paths, in sample", "with_financepy.put", MANY, paths=10**5),
            entry(
                "QuantLib, 20,000 + 10^5 paths",
                "with_quantlib.put",
                paths=10**5,
                training=20_000,
            ),
        ),
        others=(
            entry("QuantLib, PDE, sized by hand", "with_quantlib.put_pde", steps=50, nodes=100),
        ),
    ),
    "P6": Race(
        "Bermudan call on the better of 2 assets, 9 dates",
        cases.MAX_CALL_VALUE,
        tolerance=None,
        target=20,
        ours=ours("max_call", (40, 40), paths=2**13, training=2**13),
        rivals=(
            entry(
                "QuantLib, 20,000 + 10^5 paths",
                "with_quantlib.max_call",
                MANY,
                paths=10**5,
                training=20_000,
            ),
        ),
        others=(
            entry("QuantLib, PDE, sized by hand", "with_quantlib.max_call_pde", steps=27, nodes=60),
        ),
    ),
    "P7": Race(
        "sin(x1 + ... + x10) to 1e-7",
        cases.SINE_VALUE,
        tolerance=1e-7,
        target=20,
        ours=ours("sine", atol=1e-7),
        # QMCPy's rules take longer still.
        rivals=(entry("SciPy, 8 nets, sized by hand", "with_numpy.sine", ONCE, points=2**23),),
        others=(
            entry("OpenTURNS, Gauss, sized by hand", "with_openturns.sine_tensor", FEW, nodes=4),
        ),
    ),
    "P8": Race(
        "Keister's integral in 6 dimensions to 1e-4",
        cases.KEISTER_VALUE,
        tolerance=1e-4,
        target=5,
        ours=ours("keister", atol=1e-4),
        rivals=(
            entry("SciPy, 8 nets, sized by hand", "with_numpy.keister", points=2**18),
            entry("QMCPy, 8 nets", "with_qmcpy.keister", FEW, atol=1e-4, rule="student"),
        ),
        others=(
            entry("OpenTURNS, Smolyak, sized by hand", "with_openturns.keister_smolyak", level=7),
        ),
    ),
    "P9": Race(
        "3,003 Legendre terms fitted to the sine on 30,000 points",
        cases.SINE_VALUE,
        tolerance=1.1e-4,  # The 95% bound of a fit of this size.
        target=5,
        ours=ours("fit", points=30_000, degree=5),
        rivals=(entry("NumPy, normal equations", "with_numpy.fit", ONCE, points=30_000, degree=5),),
    ),
}
