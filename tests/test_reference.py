"""docs/reference.md names every public name, with its true signature."""

import dataclasses
import inspect
from pathlib import Path

import pytest

import mlinverse as mli

PAGE = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", sorted(set(mli.__all__) - {"ModelFailure", "Result"}))
def test_each_call_is_listed_as_it_is(name):
    parameters = inspect.signature(getattr(mli, name)).parameters.values()
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    assert f"`{name}{bare}`".replace("'", '"') in PAGE


def test_each_attribute_of_a_result_is_listed():
    names = [field.name for field in dataclasses.fields(mli.Result)] + dir(mli.Result)
    assert [name for name in names if name[0] != "_" and f"`.{name}" not in PAGE] == []
