"""The frozen plugins' own tests run here, with the plugins registered in place of installed."""

import importlib
import sys
from pathlib import Path

import pytest

import estimand as es

RELEASE = Path(__file__).with_name("0.1.0")
PLUGINS = {"estimand_merton": "example", "estimand_new_plugin": "new-plugin/src"}
sys.path += [str(RELEASE / folder) for folder in PLUGINS.values()]


@pytest.fixture(autouse=True)
def frozen_plugins():
    modules = [importlib.import_module(name) for name in PLUGINS]
    for module in modules:
        es.register(module)
    yield
    for module in modules:
        es.unregister(module)
