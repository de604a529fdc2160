"""The shape of the package: no import circle, and a documented public face whose examples run."""

import doctest
import graphlib
import inspect

import grimp
import pytest

import hepidemic as hp


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions, and those for type checking alone, count too."""
    graph = grimp.build_graph("hepidemic", cache_dir=None)
    order = graphlib.TopologicalSorter({name: graph.find_modules_directly_imported_by(name) for name in graph.modules})
    assert set(order.static_order()) == graph.modules  # or else CycleError names the circle


@pytest.mark.parametrize("name", hp.__all__)
def test_a_public_name_documents_its_arguments_and_its_example_runs(here, name):
    item = getattr(hp, name)
    examples = doctest.DocTestParser().get_doctest(item.__doc__, {}, name, None, 0)
    if inspect.isfunction(item):
        assert examples.examples
        assert not [each for each in inspect.signature(item).parameters if f"{each}:" not in item.__doc__]
    assert not doctest.DocTestRunner().run(examples).failed
