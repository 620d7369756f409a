"""Every hook that a plugin can implement. An implementation may leave out any argument."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pluggy

if TYPE_CHECKING:
    from estimand.core.component import Component
    from estimand.core.solver import Solver, System

hookspec = pluggy.HookspecMarker("estimand")
hookimpl = pluggy.HookimplMarker("estimand")


@hookspec
def estimand_components() -> "Mapping[str, type[Component]] | None":
    """Name the plugin's component classes. Each one's kind follows from its interface."""


@hookspec(firstresult=True)
def estimand_adapt(value: object) -> "Component | None":
    """Wrap another library's object, given where a component goes, or return None to pass."""


@hookspec(firstresult=True)
def estimand_choose_solver(system: "System") -> "Solver | None":
    """Choose the solver for ``solver="auto"``, or return None to pass. The first answer wins."""
