"""Finds plugins, and makes their components by name."""

import inspect
import os
import threading
import warnings
from collections.abc import Mapping
from importlib import metadata
from types import ModuleType
from typing import Any, TypeVar

import pluggy
from attrs import frozen

from estimand.support import checks
from estimand.support.component import Component
from estimand.support.errors import InvalidInput, PluginWarning

C = TypeVar("C", bound=Component)


@frozen
class Origin:
    """Where a plugin comes from."""

    plugin: str
    distribution: str = "(not packaged)"
    version: str = ""


@frozen
class Entry:
    """A registered component."""

    name: str
    component: type[Component]
    origin: Origin


@frozen
class Failure:
    """A plugin that was left out, and why."""

    origin: Origin
    error: str


class Registry:
    """The plugins of one process. Entry points are read the first time that they could matter."""

    def __init__(self) -> None:
        self._manager = pluggy.PluginManager("estimand")
        self._entries: dict[str, Entry] = {}
        self._failures: list[Failure] = []
        self._plugins: dict[int, tuple[Origin, object]] = {}
        self._blocked: list[Origin] = []
        self._discovered = False
        self._lock = threading.RLock()

    def specify(self, hookspecs: ModuleType) -> None:
        """Declare the hooks that plugins may implement, before any plugin is added."""
        self._manager.add_hookspecs(hookspecs)

    def add(self, plugin: object, origin: Origin) -> None:
        """Register all of a plugin, or raise and register none of it."""
        with self._lock:
            if self._manager.is_registered(plugin):
                return
            try:
                self._manager.register(plugin, f"{origin.plugin}#{id(plugin)}")
                self._manager.check_pending()
                self._entries.update(self._entries_of(plugin, origin))
                self._plugins[id(plugin)] = origin, plugin
            except BaseException:
                self._forget_hooks(plugin)
                raise

    def _forget_hooks(self, plugin: object) -> None:
        self._plugins.pop(id(plugin), None)
        if self._manager.is_registered(plugin):
            self._manager.unregister(plugin)

    def _offered(self, plugin: object) -> list[tuple[str, Any]]:
        hooks = self._manager.hook.estimand_components.get_hookimpls()
        answers = [hook.function() for hook in hooks if hook.plugin is plugin]
        if not all(answer is None or isinstance(answer, Mapping) for answer in answers):
            raise InvalidInput("estimand_components must return a dict from names to classes.")
        return [
            item for answer in answers if isinstance(answer, Mapping) for item in answer.items()
        ]

    def _entries_of(self, plugin: object, origin: Origin) -> dict[str, Entry]:
        entries = {}
        for name, component in self._offered(plugin):
            is_class = isinstance(component, type) and issubclass(component, Component)
            if not (isinstance(name, str) and is_class and hasattr(component, "kind")):
                raise InvalidInput(
                    f"{name!r} must name a subclass of an interface in estimand.plugin; "
                    f"got {component!r}."
                )
            if taken := self._entries.get(name):
                raise InvalidInput(
                    f"The name {name!r} is taken by the plugin {taken.origin.plugin!r} of "
                    f"{taken.origin.distribution}. Choose another."
                )
            entries[name] = Entry(name, component, origin)
        return entries

    def remove(self, plugin: object) -> None:
        """Take out a plugin's hooks and components."""
        with self._lock:
            for name, _ in self._offered(plugin):
                self._entries.pop(name, None)
            self._forget_hooks(plugin)

    def discover(self) -> None:
        """Load each entry point on its own, so that a broken one costs only itself."""
        with self._lock:
            if self._discovered:
                return
            self._discovered = True
            blocked = os.environ.get("ESTIMAND_BLOCK_PLUGINS", "").replace(",", " ").split()
            found = [(_origin(point), point) for point in metadata.entry_points(group="estimand")]
            # A fixed order, so that installing a plugin never takes a name from a shipped one.
            found.sort(key=lambda pair: (pair[0].distribution != "estimand", pair[0].plugin))
            for origin, point in found:
                if origin.plugin in blocked:
                    self._blocked.append(origin)
                else:
                    try:
                        self.add(point.load(), origin)
                    except (Exception, SystemExit) as error:
                        self._failures.append(Failure(origin, f"{type(error).__name__}: {error}"))
        for failure in self._failures:
            warnings.warn(
                f"The plugin {failure.origin.plugin!r} of {failure.origin.distribution} was left "
                f"out. {failure.error}",
                PluginWarning,
                stacklevel=2,
            )

    @property
    def hooks(self) -> pluggy.HookRelay:
        """The hooks of every plugin, ready to call."""
        self.discover()
        return self._manager.hook

    def hooks_of(self, plugin: object) -> list[str]:
        """The names of the hooks that a plugin implements."""
        return [caller.name for caller in self._manager.get_hookcallers(plugin) or ()]

    def entries(self) -> list[Entry]:
        """Every component, by kind and name."""
        self.discover()
        return sorted(self._entries.values(), key=lambda entry: (entry.component.kind, entry.name))

    def plugins(self) -> list[tuple[Origin, object]]:
        """Every plugin that is loaded, in the order of loading."""
        self.discover()
        return list(self._plugins.values())

    def blocked(self) -> list[Origin]:
        """The installed plugins that ``ESTIMAND_BLOCK_PLUGINS`` keeps out."""
        self.discover()
        return list(self._blocked)

    def failures(self) -> list[Failure]:
        """The plugins that could not be loaded."""
        self.discover()
        return list(self._failures)

    def lookup(self, name: str, what: str = "component", *kinds: str) -> type[Component]:
        """The class registered under a name, which must be of one of the kinds if any is given."""
        if name not in self._entries:
            self.discover()
        entry = self._entries.get(name)
        if entry and (not kinds or entry.component.kind in kinds):
            return entry.component
        known = [e.name for e in self.entries() if not kinds or e.component.kind in kinds]
        found = f" It is a {entry.component.kind}." if entry else checks.suggestion(name, known)
        broken = "".join(
            f" The plugin {failure.origin.plugin!r} failed to load: {failure.error}"
            for failure in self._failures
        )
        raise InvalidInput(
            f"No {what} is named {name!r}.{found} Known: {', '.join(known)}.{broken}"
        )


def _origin(point: metadata.EntryPoint) -> Origin:
    if point.dist is None:
        return Origin(point.name)
    about = point.dist.metadata
    return Origin(point.name, about["Name"], about["Version"])


registry = Registry()


def _build(name: str, component: type[Component], settings: dict[str, Any]) -> Any:
    try:
        return component(**settings)
    except TypeError:
        signature = inspect.signature(component)
        try:
            signature.bind(**settings)
        except TypeError as error:
            raise InvalidInput(
                f"Cannot make {name!r}: {error}. Call make({name!r}, ...) with its settings: "
                f"{', '.join(signature.parameters) or 'it has none'}."
            ) from None
        raise


def make(name: str, /, **settings: Any) -> Any:
    """Build a registered component.

    Parameters
    ----------
    name : str
        A name that ``estimand plugins`` lists.
    **settings
        The arguments of the component's class.
    """
    if not isinstance(name, str):
        raise InvalidInput(f"name must be a component's registered name; got {name!r}.")
    return _build(name, registry.lookup(name), settings)


def resolve(argument: str, value: object, interface: type[C], *others: type[Component]) -> C:
    """Return a component given as itself, by name, or as an object that a plugin adapts.

    Raises `InvalidInput`, naming `argument`, if it is none of these.
    """
    interfaces: tuple[type[Component], ...] = (interface, *others)
    if isinstance(value, str):
        kinds = (each.kind for each in interfaces)
        value = _build(value, registry.lookup(value, argument, *kinds), {})
    elif not isinstance(value, Component):
        adapted = registry.hooks.estimand_adapt(value=value)
        value = value if adapted is None else adapted
    if not isinstance(value, interfaces):
        cure = f" Call it: {value.__name__}(...)." if isinstance(value, type) else ""
        wanted = " or ".join(each.__name__ for each in interfaces)
        raise InvalidInput(
            f"{argument} must be an instance of {wanted}, or its name; got {value!r}.{cure}"
        )
    return value  # type: ignore[return-value]


def register(plugin: object) -> None:
    """Add a plugin without packaging it.

    Parameters
    ----------
    plugin : module or object
        Holds functions marked with ``estimand.plugin.hookimpl``. If any of it is refused, none of
        it is registered.
    """
    if isinstance(plugin, type):
        raise InvalidInput(f"plugin must be a module or an instance: pass {plugin.__name__}().")
    registry.discover()
    try:
        registry.add(plugin, Origin(getattr(plugin, "__name__", type(plugin).__name__)))
    except pluggy.PluginValidationError as error:
        raise InvalidInput(f"plugin has a hook that Estimand cannot call: {error}") from error
    if not registry.hooks_of(plugin):
        registry.remove(plugin)
        raise InvalidInput(
            f"plugin {plugin!r} has no hooks. Mark a function such as estimand_components with "
            "@estimand.plugin.hookimpl."
        )


def unregister(plugin: object) -> None:
    """Take out a plugin that `register` added, freeing its names."""
    registry.remove(plugin)
