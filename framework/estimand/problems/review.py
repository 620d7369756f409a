"""Check an estimate against what it assumed of a recorded sample."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from attrs import evolve

from estimand.core.diagnostics import Diagnostic, with_cure
from estimand.core.problem import Observation, Recorded
from estimand.core.result import Estimate
from estimand.kernels.jit import Array
from estimand.problems import dependence
from estimand.problems.goodness_of_fit import Misfit, worst_misfit

_BLOCK_ROWS = 2048  # A control is evaluated on so many rows at once, since it may form its matrix.
# Below these inflations of the variance, dependent rows leave the usual error bar wide enough. The
# estimate from 20 batches is rough, so it must be well below 1; that from clusters is sharp.
_HARMLESS_BY_BATCHES, _HARMLESS_BY_CLUSTERS = 0.4, 1.1
_MAX_ROUNDING = 0.02  # Of the points' spread. Data that keep two digits are rounded by less.

_CHAIN = (
    "Nearby rows are alike, as in a Markov chain or in grouped data. The error bar allows for that "
    "by batch means, and holds only if each batch is long beside the "
    "dependence. Run a chain for longer, or thin it; shuffle rows only if they are independent."
)
_REPEATS = (
    "Rows are repeated or mirrored, so they are not independent. The error bar counts each set of "
    "such rows as one observation. Give each draw once."
)
_SORTED_NOTE = "the rows are sorted, so their independence is assumed and not tested"


def asking_for_rows(estimate: Estimate) -> Estimate:
    """Reword the warnings of an estimate that used every row, so that no larger n would help."""
    if not estimate.warnings:
        return estimate
    return evolve(estimate, warnings=with_cure(estimate.warnings, "collect more observations"))


def reviewed(
    record: Recorded,
    estimate: Estimate,
    size: int,
    control: Callable[[Observation], Array] | None,
    *,
    continuous: Sequence[int],
    names: Sequence[str] | None,
) -> Estimate:
    """Widen an estimate's error bar if its rows are dependent, and warn if its laws are wrong.

    Parameters
    ----------
    record, estimate, size, control
        As for `Reviewable.review`.
    continuous : list of int
        The inputs whose values cannot repeat by chance.
    names : list of str, or None
        What to call each coordinate of the noise, if each is one input.
    """
    seen = record.recorded(0, size)
    x, y = seen.inputs, seen.values.reshape(size, -1)
    # Sorting moves no mean over all the rows, but it hides the order in which they were drawn.
    in_order = size == len(record) and (dependence.is_sorted(x) or dependence.is_sorted(y))
    serial = None if in_order else dependence.serial_inflation(x, y)
    clusters = dependence.repeated_rows(x[:, continuous]) if continuous else None

    warnings, inflation = [], serial or 1.0
    if serial is not None or clusters is not None:
        residuals, found = _residuals(record, size, control), []
        if serial is not None:
            found.append((dependence.batch_inflation(residuals), _HARMLESS_BY_BATCHES, _CHAIN))
        if clusters is not None:
            by_clusters = dependence.cluster_inflation(residuals, clusters)
            found.append((by_clusters, _HARMLESS_BY_CLUSTERS, _REPEATS))
            inflation = max(inflation, float(np.sum(np.bincount(clusters) ** 2)) / size)
        if found := [each for each in found if each[0].factor.max() > each[1]]:
            warnings.append(Diagnostic.UNRELIABLE_ERROR.warning(found[0][2]))
            estimate = _widened(estimate, [each[0] for each in found])
    if control is not None or in_order:
        misfit = worst_misfit(record.noise, seen.noise, seen.weights, inflation)
        misfit = misfit or _off_the_subspace(record, seen)
        warnings += [] if misfit is None else [_contradiction(misfit, names, control is not None)]
    notes = (*estimate.notes, _SORTED_NOTE) if in_order else estimate.notes
    return evolve(estimate, warnings=(*estimate.warnings, *warnings), notes=notes)


def _off_the_subspace(record: Recorded, seen: Observation) -> Misfit | None:
    """Whether the points vary in a direction that a singular law rules out, and its noise hides."""
    if record.noise.dim >= seen.inputs.shape[1]:
        return None
    gap = np.abs(record.inputs(seen.noise) - seen.inputs).mean()
    spread = np.abs(seen.inputs - seen.inputs.mean(axis=0)).mean()
    return Misfit(math.inf, "dependence", ()) if gap > _MAX_ROUNDING * spread else None


def _residuals(
    record: Recorded, size: int, control: Callable[[Observation], Array] | None
) -> Array:
    """What each row adds to the estimate, shape (size, outputs)."""
    blocks = []
    for start in range(0, size, _BLOCK_ROWS):
        seen = record.recorded(start, min(_BLOCK_ROWS, size - start))
        block = seen.values.reshape(len(seen.values), -1)
        block = block if control is None else block - control(seen)
        blocks.append(block if seen.weights is None else block * seen.weights[:, np.newaxis])
    return np.concatenate(blocks)


def _widened(estimate: Estimate, found: list[dependence.Inflation]) -> Estimate:
    if estimate.stderr is None:
        return estimate
    factor = np.max([each.factor for each in found], axis=0, initial=1.0)
    factor = factor.reshape(np.shape(estimate.value))
    return evolve(
        estimate,
        stderr=estimate.stderr * np.sqrt(factor),
        bias=estimate.bias * factor,  # A fit's bias is of the order of 1 over the effective size.
        dof=np.minimum(estimate.dof, min(each.dof for each in found)),
        details={**estimate.details, "variance_inflation": factor[()]},
    )


def _contradiction(misfit: Misfit, names: Sequence[str] | None, fitted: bool) -> str:
    subject = "the inputs"
    if names is not None and misfit.coordinates:
        subject = " and ".join(names[k] for k in misfit.coordinates)
    distance = f"{misfit.z:.3g} standard errors" if math.isfinite(misfit.z) else "far"
    cure = (
        "A fit takes its mean from laws, so the value may be far outside the error bar. Correct "
        "laws, give weights if x was drawn from others, or use MonteCarlo, which needs none."
        if fitted
        else "Either laws is wrong, or the sorted rows were not drawn independently, and the error "
        "bar is too narrow. Give the rows in the order in which they were drawn."
    )
    return Diagnostic.POOR_FIT.warning(
        f"The points contradict laws: the {misfit.aspect} of {subject} is {distance} off. {cure}"
    )
