"""The reader's options, as Python, a study, the command line and the workbench spell them."""

from dataclasses import fields
from types import MappingProxyType
from typing import get_args, get_type_hints

import numpy as np
import pytest

import hepidemic as hp
from hepidemic.cli.data_commands import ReadFlags
from hepidemic.data.options import as_key, mentioned, respelt
from hepidemic.reading_options import OPTIONS, ReadArguments


@pytest.fixture
def cases(tmp_path):
    (path := tmp_path / "cases.csv").write_text("year,zone,cases\n2000,A,5\n2000,B,6\n2001,A,7\n2001,B,8\n")
    return path


def choices(kind):
    return {kind} if isinstance(kind, str) else {word for part in get_args(kind) for word in choices(part)}


def test_every_front_end_offers_the_same_options_and_choices():
    assert tuple(each.name for each in fields(ReadFlags)) == tuple(ReadArguments.__annotations__) == tuple(OPTIONS)
    offered = {name: choices(kind) for name, kind in get_type_hints(ReadFlags).items()}
    assert offered == {name: choices(kind) for name, kind in get_type_hints(ReadArguments).items()}
    assert all(set(OPTIONS[name].choices) == words for name, words in offered.items() if words)
    assert offered["weeks"] == {"iso", "mmwr"}


@pytest.mark.parametrize("sheet", [1, np.int64(1), "1"])
def test_a_label_may_be_a_number(cases, sheet):
    assert hp.read_series(cases, sheet=sheet, where=MappingProxyType({"zone": "B"})).values.tolist() == [6, 8]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"vaule": "x"}, 'Did you mean "value"'), ({"where": "zone=A"}, "expected a table"), ({"weeks": "cdc"}, "mmwr")],
)
def test_a_wrong_option_is_explained(cases, options, message):
    with pytest.raises(hp.InputError, match=message):
        hp.read(cases, **options)


def test_a_message_can_be_respelt_again():
    for_commands = 'Add --where "sex=Total", or --by. Use --empty zero, or --out.'
    for_studies = 'Add the key where = { "sex" = "Total" }, or the key by. Use the key empty = "zero", or --out.'
    assert respelt(for_commands, as_key) == respelt(for_studies, as_key) == for_studies
    assert mentioned(for_commands) == mentioned(for_studies) == {"where", "by", "empty"}
