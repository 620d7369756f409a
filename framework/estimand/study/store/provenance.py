"""The software and hardware behind a run."""

import functools
import os
import platform
from collections.abc import Mapping
from contextlib import suppress

from estimand.support.registry import Origin, registry

_OBSERVER_HOOKS = ("estimand_study_", "estimand_cell_")


def _influential() -> list[tuple[Origin, object]]:
    """The plugins that could change a result: those that do more than observe studies."""
    return [
        (origin, plugin)
        for origin, plugin in registry.plugins()
        if not all(hook.startswith(_OBSERVER_HOOKS) for hook in registry.hooks_of(plugin))
    ]


def packaged_plugins() -> list[str]:
    """Each installed plugin that could change a result, with its distribution and version."""
    return sorted(
        f"{o.plugin} ({o.distribution} {o.version})" for o, _ in _influential() if o.version
    )


def unpackaged_plugins() -> list[object]:
    """The plugins added by `register` that could change a result."""
    return [plugin for origin, plugin in _influential() if not origin.version]


def influential_plugins() -> list[object]:
    """The plugins that could change a result, packaged or not."""
    return [plugin for _, plugin in _influential()]


def _processor() -> str:
    with suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        for line in lines:
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


@functools.cache
def processor_kind() -> str:
    """What tells apart processors whose arithmetic may round differently."""
    from numba.core import config

    chosen = config.CPU_NAME, config.CPU_FEATURES, os.environ.get("NPY_DISABLE_CPU_FEATURES")
    return " ".join([platform.system(), _processor(), *platform.libc_ver(), *filter(None, chosen)])


def machine() -> dict[str, str]:
    """The process's Python, system and processor."""
    return {
        "python": f"{platform.python_implementation()} {platform.python_version()}",
        "system": f"{platform.system()} {platform.release()} {platform.machine()}",
        "processor": f"{_processor()}, {os.cpu_count()} logical cores",
    }


def provenance(packages: Mapping[str, str], workers: str) -> dict[str, str]:
    """What the record keeps about the machine, the workers and the software of a run."""
    plugins = (f"{o.plugin} {o.version or o.distribution}" for o, _ in registry.plugins())
    return {
        **machine(),
        "workers": workers,
        "packages": ", ".join(f"{name} {version}" for name, version in sorted(packages.items())),
        "plugins": ", ".join(plugins),
    }
