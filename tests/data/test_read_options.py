"""The reader's options, as Python, a study, the command line and the workbench spell them."""

import ast
import pickle
import re
from dataclasses import asdict, fields
from pathlib import Path
from types import MappingProxyType
from typing import get_args, get_type_hints

import numpy as np
import pytest

import hepidemic as hp
from hepidemic.cli.data_commands import ReadFlags
from hepidemic.data.options import as_flag, as_key
from hepidemic.errors import Notice, mentioned, respelt
from hepidemic.files import cache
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


MARKED = f"Add {as_flag('where', 'sex=Total')}, or {as_flag('by')}. Use {as_flag('empty', 'zero')}, or --out."
FOR_COMMANDS = 'Add --where "sex=Total", or --by. Use --empty zero, or --out.'
FOR_STUDIES = 'Add the key where = { "sex" = "Total" }, or the key by. Use the key empty = "zero", or --out.'


def test_a_message_can_be_respelt_again():
    for_commands = Notice("code", MARKED)
    for_studies = Notice("code", respelt(for_commands.marked, as_key))
    assert asdict(for_commands) == {"code": "code", "message": FOR_COMMANDS}
    assert for_studies == Notice("code", respelt(for_studies.marked, as_key)) == Notice("code", FOR_STUDIES)
    assert mentioned(for_commands.marked) == mentioned(for_studies.marked) == {"where", "by", "empty"}


def test_a_users_words_are_not_taken_for_an_option():
    marked = f"The column --time is the key year. Add {as_flag('value', 'a --by b')}."
    assert mentioned(marked) == {"value"}
    assert respelt(marked, lambda _, value: value) == "The column --time is the key year. Add a --by b."


def test_options_survive_pickling_and_the_cache():
    notice, error = pickle.loads(pickle.dumps((Notice("code", MARKED), hp.InputError(MARKED, hint=MARKED))))
    stored = cache._decoded(cache._encoded(notice, bytearray()), b"")
    assert {notice.marked, stored.marked, error.marked_message, error.marked_hint} == {MARKED}
    assert {notice.message, stored.message, error.message, error.hint, *error.args} == {FOR_COMMANDS}


def test_the_reader_never_spells_a_flag_by_hand():
    for path in Path(hp.__file__).with_name("data").glob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        texts = [str(node.value) for node in nodes if isinstance(node, ast.Constant) and node not in docstrings]
        assert not re.findall(rf"--(?:{'|'.join(OPTIONS)})\b", "\n".join(texts)), path.name


def test_the_workbench_names_the_menu_that_a_warning_or_refusal_points_to(tab):
    page = tab.upload("cases.csv", "year,Zürich\n2018,5\n2019,7\n".encode("cp1252"))
    assert "name the right one with “Text encoding”" in page
    tab.do("read_as", table="cases", key="period", value="month")
    assert "Reset “Count by”" in tab.view("data")
