"""A real workbench on a port of its own, and a tab that talks to it without a browser."""

import html
import http.client
import io
import json
import re
import threading
import time
import zipfile
from contextlib import contextmanager
from urllib.parse import urlencode

import pytest
from support import MODEL_M

YEARLY = "year,cases\n2010,31\n2011,35\n2012,33\n2013,41\n2014,44\n2015,43\n2016,52\n2017,55\n"
STUDY = """model = "m.toml"
population = 100000
[data.cases]
file = "cases.csv"
observe = "progression"
noise = "poisson"
[fit]
estimate = ["beta", "C"]
draws = 100
"""
FILES = {"study.toml": STUDY, "m.toml": MODEL_M, "cases.csv": YEARLY}


@contextmanager
def serving(folder=None):
    pytest.importorskip("uvicorn", reason="the workbench extra is not installed")
    from hepidemic.workbench import Workbench

    with Workbench(0, workers=1, folder=folder) as workbench:
        thread = threading.Thread(target=workbench.run, daemon=True)
        thread.start()
        try:
            yield workbench
        finally:
            workbench.stop()
            thread.join(10)


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def request(workbench, method, path, body=None, headers=None):
    connection = http.client.HTTPConnection("127.0.0.1", workbench.port, timeout=120)
    try:
        connection.request(method, path, body, headers or {})
        response = connection.getresponse()
        return response.status, response.headers, response.read()
    finally:
        connection.close()


def words(markup):
    """The text that a reader would see."""
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", re.sub(r"data-chart='[^']*'", "", markup))).split())


class Tab:
    """Each call gives the HTML of the answer: the page, or the problem."""

    def __init__(self, workbench, key=None):
        self.workbench = workbench
        self.key = key or request(workbench, "GET", "/")[1]["Location"].split("/")[2]
        self.space = workbench.workspaces.get(self.key)

    @property
    def study(self):
        return self.space.revision.tables

    def call(self, path, body=None, **query):
        address = f"/api/{self.key}/{path}?{urlencode(query)}"
        content = json.dumps(body) if isinstance(body, dict) else body
        self.status, _, answer = request(self.workbench, "GET" if body is None else "POST", address, content)
        if path.startswith("download") and self.status == 200:
            return answer
        return json.loads(answer).get("problem") or json.loads(answer).get("html")

    def do(self, action, step="data", **fields):
        return self.call(f"do/{action}", fields, step=step)

    def upload(self, name, content, purpose="data"):
        return self.call(
            "upload", content.encode() if isinstance(content, str) else content, name=name, purpose=purpose
        )

    def view(self, step):
        """The step, once any work that it waits for is over."""
        while "data-watch" in (page := self.call("view", step=step)):
            while self.call("progress"):
                time.sleep(0.05)
        return page

    def run(self, step="fit"):
        self.view(step)
        self.do("run")
        return self.view(step)
