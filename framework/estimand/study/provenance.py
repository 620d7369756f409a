"""The software and hardware behind a run."""

import os
import platform
from collections.abc import Mapping
from contextlib import suppress

from estimand.core.registry import registry


def plugin_versions() -> list[str]:
    """Each plugin that is loaded, with its distribution and version."""
    origins = {entry.origin for entry in registry.entries()}
    return sorted(f"{o.plugin} ({f'{o.distribution} {o.version}'.strip()})" for o in origins)


def _processor() -> str:
    with suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        for line in lines:
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def machine() -> dict[str, str]:
    """The process's Python, system and processor."""
    return {
        "python": f"{platform.python_implementation()} {platform.python_version()}",
        "system": f"{platform.system()} {platform.release()} {platform.machine()}",
        "processor": f"{_processor()}, {os.cpu_count()} logical cores",
    }


def provenance(packages: Mapping[str, str], workers: str) -> dict[str, str]:
    """What the record keeps about a run's setting."""
    return {
        **machine(),
        "workers": workers,
        "packages": ", ".join(f"{name} {version}" for name, version in sorted(packages.items())),
        "plugins": ", ".join(plugin_versions()),
    }
