"""What the workbench refuses. Every request goes to the test's own server, and every file is the test's own."""

import io
import stat
import zipfile

import pytest
from serving import FILES, STUDY, YEARLY, Tab, request, words, zipped
from support import MODEL_M

import hepidemic as hp
from hepidemic import limits
from hepidemic.files.confinement import confined_to

HANDSHAKE = {
    "Upgrade": "websocket",
    "Connection": "Upgrade",
    "Sec-WebSocket-Key": "MDEyMzQ1Njc4OWFiY2RlZg==",
    "Sec-WebSocket-Version": "13",
}


def test_it_listens_on_loopback_alone(workbench):
    assert workbench._socket.getsockname()[0] == "127.0.0.1"


@pytest.mark.parametrize("more", [{}, HANDSHAKE])
@pytest.mark.parametrize(
    ("header", "value"),
    [
        ("Host", "other.example:PORT"),
        ("Host", "127.0.0.1.other.example:PORT"),
        ("Host", "127.0.0.1:1"),
        ("Origin", "http://other.example"),
        ("Origin", "http://127.0.0.1:1"),
        ("Origin", "http://127.0.0.1:PORT.other.example"),
        ("Origin", "null"),
        ("Sec-Fetch-Site", "cross-site"),
        ("Sec-Fetch-Site", "same-site"),
    ],
)
def test_foreign_requests_are_refused(workbench, tab, header, value, more):
    headers = {header: value.replace("PORT", str(workbench.port)), **more}
    for path in ("/", "/assets/workbench.js", f"/api/{tab.key}/view"):
        assert request(workbench, "GET", path, None, headers)[0] == 403
    if not more:
        assert request(workbench, "POST", f"/api/{tab.key}/do/choose_model", '{"name": "wang2020"}', headers)[0] == 403
        assert "model" not in tab.study


@pytest.mark.parametrize("name", ["127.0.0.1", "localhost"])
def test_its_own_page_is_let_in_and_may_load_nothing_from_elsewhere(workbench, tab, name):
    own = {"Host": f"{name}:{workbench.port}", "Origin": f"http://{name}:{workbench.port}"}
    status, headers, _ = request(workbench, "GET", f"/study/{tab.key}/data", None, own)
    assert status == 200
    assert "default-src 'none'; script-src 'self';" in headers["Content-Security-Policy"]
    assert headers["Cache-Control"] == "no-store"


def test_unknown_keys_and_paths_give_nothing(workbench):
    for path in ("/api/guess/view", "/study/guess/data", "/assets/..%2Fserver.py", "/assets/../server.py"):
        assert request(workbench, "GET", path)[0] == 404


@pytest.mark.parametrize("entry", ['file = "cases.csv"', 'model = "m.toml"', "population = 100000"])
@pytest.mark.parametrize("way", ["absolute", "climbing", "backslashes"])
def test_a_study_cannot_name_a_file_outside_its_folder(tab, tmp_path, entry, way):
    private = tmp_path / "private.toml"
    private.write_text(MODEL_M if "model" in entry else YEARLY)
    climbing = "../" * 20 + private.as_posix().lstrip("/")
    path = {"absolute": private.as_posix(), "climbing": climbing, "backslashes": climbing.replace("/", "\\")}[way]
    study = STUDY.replace(entry, f"{entry.split()[0]} = '{path}'")
    refusal = "lies outside the study's folder"
    assert refusal in words(tab.upload("b.zip", zipped(FILES | {"study.toml": study})))
    assert refusal in words(tab.upload("study.toml", study))
    assert "model" not in tab.study
    tab.upload("b.zip", zipped(FILES))
    assert refusal in words(tab.do("edit_study", step="fit", text=study))
    assert tab.space.revision.text == STUDY


def test_a_path_under_any_other_key_is_stopped_by_the_reader(tab, tmp_path):
    (tmp_path / "private.toml").write_text(MODEL_M)
    study = f"{STUDY}[compare.rival]\nmodel = '{tmp_path / 'private.toml'}'\nestimate = ['beta']\n"
    tab.upload("b.zip", zipped(FILES | {"study.toml": study}))
    assert "lies outside the study's folder" in words(tab.run())


def test_a_link_does_not_lead_out_of_a_confined_folder(tmp_path):
    (inside := tmp_path / "study").mkdir()
    (tmp_path / "private.csv").write_text(YEARLY)
    try:
        (inside / "cases.csv").symlink_to(tmp_path / "private.csv")
    except OSError:
        pytest.skip("links cannot be made here")
    assert hp.read(inside / "cases.csv").series
    with confined_to(inside), pytest.raises(hp.InputError, match="outside"):
        hp.read(inside / "cases.csv")


def test_a_bundle_cannot_write_outside_its_folder(tab, tmp_path):
    target = tmp_path / "planted.txt"
    for name in (target.as_posix(), "../" * 20 + target.as_posix().lstrip("/"), "..\\planted.txt", "C:planted.txt"):
        assert "lies outside" in tab.upload("b.zip", zipped(FILES | {name: "x"}))
    link = zipfile.ZipInfo("link")
    link.external_attr = (stat.S_IFLNK | 0o777) << 16
    assert "is a link" in tab.upload("b.zip", zipped(FILES | {link: str(tmp_path)}))
    tab.upload("../" * 20 + target.as_posix(), YEARLY)
    assert tab.study["data"]["cases"]["file"] == "planted.txt"
    assert not list(tmp_path.iterdir())


def test_damaged_and_oversized_bundles_are_refused(tab, monkeypatch):
    assert "damaged" in tab.upload("b.zip", zipped(FILES)[:-40])
    assert "holds no study" in tab.upload("b.zip", zipped({"m.toml": MODEL_M}))
    assert "many files" in tab.upload("b.zip", zipped(FILES | {f"{i}.txt": "" for i in range(limits.BUNDLE_FILES)}))
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 100_000)
    assert "once unpacked" in tab.upload("b.zip", zipped(FILES | {"zeros": bytes(200_000)}))
    assert "model" not in tab.study


def test_an_upload_past_the_limit_is_refused_whether_or_not_it_states_its_size(workbench, tab, monkeypatch):
    address = f"/api/{tab.key}/upload?name=big.csv"
    status, _, answer = request(workbench, "POST", address, None, {"Content-Length": str(limits.DATA_BYTES + 1)})
    assert (status, b"limit of 300 MB" in answer) == (413, True)
    monkeypatch.setattr(limits, "DATA_BYTES", 100)
    assert request(workbench, "POST", address, iter([b"1" * 60] * 2))[0] == 413
    assert not [path for path in tab.space.folder.rglob("*") if path.is_file()]


def test_tabs_share_neither_data_nor_errors(workbench, tab):
    tab.upload("b.zip", zipped(FILES))
    other = Tab(workbench)
    assert "cases.csv" not in other.view("data")
    assert "could not be read" in other.upload("cases.csv", "rubbish")
    assert "lies outside" in other.upload(
        "study.toml", STUDY.replace("cases.csv", f"{tab.space.revision.folder}/cases.csv")
    )
    assert "could not be read" not in tab.view("data")
    assert zipfile.ZipFile(io.BytesIO(tab.call("download/bundle"))).read("cases.csv").decode() == YEARLY


def test_messages_do_not_show_where_files_are_kept(workbench, tab):
    page = tab.upload("cases.csv", "year,cases\n2010,5\n2011,five\n2012,7\n2013,8\n")
    assert "cases.csv, row 3" in page
    assert workbench.workspaces.folder.name not in page
