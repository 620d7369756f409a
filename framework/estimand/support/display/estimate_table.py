"""An `Estimate` as an HTML table."""

import math

import numpy as np

from estimand.support.display import notebook
from estimand.support.display.digits import rounded, supported_digits
from estimand.support.display.estimates import Outputs, Shown, interval_name, output_name
from estimand.support.display.notebook import counted, element, escaped, paragraph, remark

_MAX_OUTPUTS = 30  # About one screen.
_AT_EACH_END, _LEAST_ACCURATE = 5, 5  # The outputs that are shown of a longer table.
_SHORT_METHOD, _LONGEST_METHOD = 160, 10_000  # Characters: about two lines, and about two pages.


def estimate_html(estimate: Shown) -> str:
    """The outputs, the outcome and the cost, the method, and any warnings and notes."""
    outputs = Outputs.of(estimate)
    warnings = [remark("Warning:", escaped(text), notebook.AMBER) for text in estimate.warnings]
    notes = [remark("Note:", escaped(text)) for text in estimate.notes]
    parts = (
        _table(estimate, outputs),
        _abridgement(outputs),
        paragraph(" · ".join(_facts(estimate))),
        _method(estimate.method),
        notebook.listed(warnings, "warning"),
        notebook.listed(notes, "note"),
    )
    return element("div", "".join(parts))


def _positions(outputs: Outputs) -> list[int]:
    """Every output or, of many, the first, the last and the least accurate."""
    every = range(len(outputs.value))
    if len(every) <= _MAX_OUTPUTS:
        return list(every)
    ends = *every[:_AT_EACH_END], *every[-_AT_EACH_END:]
    return sorted({*ends, *outputs.least_accurate(_LEAST_ACCURATE)})


def _fields(estimate: Shown, outputs: Outputs, k: int) -> dict[str, str]:
    """The text of output k in each column. A column that is empty throughout is left out."""
    value, error, low, high, target = (float(each[k]) for each in outputs)

    def of_output(numbers: object) -> float:
        return float(np.ravel(np.broadcast_to(np.asarray(numbers), np.shape(estimate.value)))[k])

    several = estimate.names or np.ndim(estimate.value)
    fields = {"output": output_name(estimate, k) if several else ""}
    scale = error
    if estimate.upper is None:
        fields["value ± error"] = supported_digits(value, error)
    else:
        upper = of_output(estimate.upper.value)
        fields["lower bound"] = supported_digits(value, value - low)
        fields["upper bound"] = supported_digits(upper, max(high - upper, 0.0))
        fields["error"] = _two_digits(error)
        scale = value - low or error
    known = error > 0 and (math.isfinite(low) or math.isfinite(high))
    ends = f"{rounded(low, scale)} to {rounded(high, scale)}"
    fields[interval_name(estimate)] = ends if known else ""
    if estimate.stderr is not None and estimate.upper is None:
        fields["standard error"] = _two_digits(of_output(estimate.stderr))
    missed = " (missed)" if error > target else ""
    fields["target"] = f"± {_two_digits(target)}{missed}" if math.isfinite(target) else ""
    return fields


def _two_digits(error: float) -> str:
    return rounded(error, error) if math.isfinite(error) else "unknown"


def _table(estimate: Shown, outputs: Outputs) -> str:
    rows = {k: _fields(estimate, outputs, k) for k in _positions(outputs)}
    header = [name for name in rows.get(0, ()) if any(row[name] for row in rows.values())]
    lines: list[list[str] | str] = []
    for k, row in rows.items():
        if k and k - 1 not in rows:
            lines.append("⋮")
        lines.append([escaped(row[name]) for name in header])
    return notebook.table(header, lines, [name != "output" for name in header])


def _abridgement(outputs: Outputs) -> str:
    """Say what a shortened table leaves out."""
    if len(outputs.value) <= _MAX_OUTPUTS:
        return ""
    text = f"The first, the last and the least accurate of {len(outputs.value):,} outputs."
    if missed := int(np.sum(outputs.error > outputs.target)):
        text += f" The target is missed for {missed:,}."
    if unknown := int(np.isinf(outputs.error).sum()):
        text += f" The error is unknown for {unknown:,}."
    return paragraph(f"{text} <code>to_pandas()</code> gives them all.")


def _facts(estimate: Shown) -> list[str]:
    """How the run ended, and what it cost."""
    facts = []
    if estimate.converged is False or estimate.warnings:
        facts.append("<b>Not converged</b>" if estimate.converged is False else "<b>Unreliable</b>")
    elif estimate.converged:
        facts.append("Converged")
    if estimate.calls:
        facts.append(counted(estimate.calls, "call"))
    if estimate.evaluations not in (0, estimate.calls):
        facts.append(counted(estimate.evaluations, "evaluation"))
    if estimate.seconds:
        facts.append(f"{_two_digits(estimate.seconds)} s")
    if estimate.seed is not None:
        facts.append(f"seed {escaped(estimate.seed)}")
    return facts


def _method(method: object) -> str:
    if method is None:
        return ""
    text = repr(method)
    cut = "…" if len(text) > _LONGEST_METHOD else ""
    settings = paragraph(element("code", escaped(text[:_LONGEST_METHOD]) + cut))
    if len(text) <= _SHORT_METHOD:
        return settings
    return notebook.folded(element("code", f"{escaped(type(method).__name__)}(…)"), settings)
