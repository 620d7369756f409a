"""True values that name their outputs."""

from collections.abc import Mapping
from typing import Any

from estimand.core.problem import Problem
from estimand.core.result import Estimate
from estimand.problems.names import names_before
from estimand.support.calls.counts import CallCount
from estimand.support.errors import InvalidInput
from estimand.support.labels import are_positions, labels_of


def in_order_of_outputs(given: Mapping[str, Any], problems: Mapping[str, Any]) -> dict[str, Any]:
    """The references, with any that name their outputs put in the order of their problem's."""
    found = dict(given)
    for name, value in given.items():
        labels = value.names if isinstance(value, Estimate) else labels_of(value)
        if labels is None or not isinstance(problem := problems.get(name), Problem):
            continue
        if (outputs := CallCount().run(names_before, problem)) is None:
            if isinstance(value, Mapping):
                raise InvalidInput(
                    f"references[{name!r}] is a dict, but that problem's outputs have no names. "
                    "Give a number, or a list."
                )
        elif not set(outputs) <= set(labels):
            if not are_positions(labels):
                raise InvalidInput(
                    f"references[{name!r}] has {list(labels)}, but the outputs are "
                    f"{list(outputs)}. Give one for each."
                )
        elif isinstance(value, Estimate):
            parts = [value[each] for each in outputs]
            found[name] = Estimate(
                value=[part.value for part in parts],
                stderr=[part.stderr or 0.0 for part in parts],
                dof=[part.dof for part in parts],
                bias=[part.error - part._margin(part.confidence) + part.bias for part in parts],
            )
        else:
            found[name] = [value[each] for each in outputs]
    return found
