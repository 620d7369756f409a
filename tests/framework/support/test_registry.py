import subprocess
import sys
import types

import attrs
import numpy as np
import pytest

import estimand as es
from estimand.core import hookspecs
from estimand.plugin import Block, Sampler, hookimpl
from estimand.support.registry import Origin, Registry


@attrs.frozen
class NumPySampler(Sampler):
    def bind(self, noise, seed, features=None):
        def draw(span):
            points = seed.generator().random((span.start + span.size, noise.dim))
            return Block(noise.from_unit_cube(points[span.start :]))

        return draw


def offering(components, **hooks):
    return types.SimpleNamespace(estimand_components=hookimpl(lambda: components), **hooks)


def test_a_sampler_from_a_plain_file_works_by_name():
    plugin = offering({"numpy": NumPySampler})
    es.register(plugin)
    try:
        result = es.estimate(es.Integral(lambda x: x[:, 0], 1), "numpy", n=4000, seed=1)
    finally:
        es.unregister(plugin)
    assert result.method == es.MonteCarlo(NumPySampler())
    assert abs(result.value - 0.5) < 4 * result.stderr
    with pytest.raises(es.InvalidInput, match="No component is named 'numpy'"):
        es.make("numpy")


@pytest.mark.parametrize(
    ("plugin", "message"),
    [
        (offering({"half": NumPySampler, "random": NumPySampler}), "'random' is taken"),
        (offering({"half": NumPySampler, "number": 3}), "subclass"),
        (offering({"half": NumPySampler}, estimand_typo=hookimpl(lambda: None)), "estimand_typo"),
        (types.SimpleNamespace(), "no hooks"),
    ],
)
def test_a_refused_plugin_leaves_nothing_behind(plugin, message):
    with pytest.raises(es.InvalidInput, match=message):
        es.register(plugin)
    with pytest.raises(es.InvalidInput):
        es.make("half")
    assert es.make("random") == es.Random()


def test_broken_entry_points_are_reported_once_and_the_rest_work(tmp_path, monkeypatch):
    hook = "import estimand as es\nfrom estimand.plugin import hookimpl\n"
    hook += "@hookimpl\ndef estimand_components():\n"
    sources = {
        "fine": hook + "    return {'fine': es.Random}",
        "at_import": "raise RuntimeError('no licence')",
        "halfway": hook + "    return {'half': es.Random, 'fine': es.Random}",
        "blocked": "raise RuntimeError('must not be loaded')",
    }
    for name, source in sources.items():
        (tmp_path / f"trial_{name}.py").write_text(source)
        about = tmp_path / f"dist_{name}-1.0.dist-info"
        about.mkdir()
        (about / "METADATA").write_text(f"Name: dist-{name}\nVersion: 1.0\n")
        (about / "entry_points.txt").write_text(f"[estimand]\n{name} = trial_{name}\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("ESTIMAND_BLOCK_PLUGINS", "blocked")
    registry = Registry()
    registry.specify(hookspecs)
    with pytest.warns(es.PluginWarning) as caught:
        names = [entry.name for entry in registry.entries()]
    first, second = (str(warning.message) for warning in caught)
    assert "dist-at_import" in first
    assert "no licence" in first
    assert "dist-halfway" in second
    assert "half" not in names
    assert registry.lookup("fine") is es.Random


def test_make_builds_by_name_and_suggests():
    assert es.make("mcls", basis=es.make("legendre", degree=2)) == es.MCLS(es.Legendre(2))
    with pytest.raises(es.InvalidInput, match="Did you mean 'legendre'"):
        es.make("legendr")
    with pytest.raises(es.InvalidInput, match="degree"):
        es.MCLS("legendre")
    with pytest.raises(es.InvalidInput, match="It is a solver"):
        es.MonteCarlo("qr")


def test_a_plugin_can_choose_the_solver():
    plugin = types.SimpleNamespace(estimand_choose_solver=hookimpl(lambda system: es.QR()))
    es.register(plugin)
    try:
        result = es.estimate(es.Integral(np.exp, 1), es.MCLS(es.Legendre(2)), n=2000, seed=1)
    finally:
        es.unregister(plugin)
    assert result.method.solver == es.QR()


def wrapping(change):
    def estimand_components():
        return change((yield))

    return types.SimpleNamespace(estimand_components=hookimpl(wrapper=True)(estimand_components))


def test_a_hook_wrapper_can_add_and_hide_components_until_it_is_removed():
    def change(answers):
        kept = [{k: v for k, v in answer.items() if k != "halton"} for answer in answers]
        return [*kept, {"numpy": NumPySampler}]

    es.register(wrapper := wrapping(change))
    es.register(later := offering({"later": NumPySampler}))
    try:
        assert es.make("numpy") == es.make("later") == NumPySampler()
        assert es.make("random") == es.Random()
        with pytest.raises(es.InvalidInput, match="No component"):
            es.make("halton")
    finally:
        es.unregister(wrapper)
        es.unregister(later)
    assert es.make("halton").kind == "sampler"
    with pytest.raises(es.InvalidInput, match="No component"):
        es.make("numpy")


def test_an_old_style_hook_wrapper_works_too():
    seen = []

    def estimand_components():
        outcome = yield
        seen.extend(name for answer in outcome.get_result() for name in answer)

    hook = hookimpl(hookwrapper=True)(estimand_components)
    es.register(wrapper := types.SimpleNamespace(estimand_components=hook))
    es.unregister(wrapper)
    assert {"random", "sobol"} <= set(seen)


def test_a_hook_wrapper_that_loses_the_answers_is_refused():
    with pytest.raises(es.InvalidInput, match="list of dicts"):
        es.register(wrapping(lambda answers: None))
    assert es.make("random") == es.Random()


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_a_name_that_a_later_release_adds_gives_way_to_a_strangers(order):
    registry = Registry()
    registry.specify(hookspecs)
    ours = offering({"later": es.Random, "newer": es.Random}), Origin("new", "estimand", "9")
    theirs = offering({"later": NumPySampler}), Origin("theirs", "estimand-theirs", "1")
    for plugin, origin in [ours, theirs][order]:
        registry.add(plugin, origin)
    assert (registry.lookup("later"), registry.lookup("newer")) == (NumPySampler, es.Random)
    with pytest.raises(es.InvalidInput, match="taken by the plugin 'theirs'"):
        registry.add(offering({"later": NumPySampler}), Origin("third"))
    registry.remove(theirs[0])
    assert registry.lookup("later") is es.Random


@pytest.mark.parametrize(
    ("name", "cure"),
    [
        ("Sobol", "from estimand_lattice_qmc import Sobol"),
        ("LSM", "from estimand_lsm import LSM"),
        ("cbc", "from estimand_lattice_qmc import cbc"),
        ("Transformed", "from estimand.plugin import Transformed"),
        ("sobol", r"estimand.make\('sobol'"),
        ("Nothing", "has no attribute 'Nothing'$"),
    ],
)
def test_a_name_from_elsewhere_is_answered_with_its_import(name, cure):
    with pytest.raises(AttributeError, match=cure):
        getattr(es, name)


def test_asking_whether_a_name_exists_loads_no_plugin():
    code = "import sys, estimand; hasattr(estimand, 'Sobol'); print('estimand_lsm' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
