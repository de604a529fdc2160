"""The server's life: its port, its private folder, and a clean stop."""

import os
import signal
import socket
import tempfile
import threading
import webbrowser
from contextlib import suppress
from pathlib import Path
from types import TracebackType
from typing import Self

import uvicorn

from hepidemic.errors import InputError
from hepidemic.parallel import thread_count
from hepidemic.workbench.guard import Guard
from hepidemic.workbench.revision import STUDY
from hepidemic.workbench.routes import application
from hepidemic.workbench.workspace import Workspaces

_ADDRESS, _USUAL_PORT = "127.0.0.1", 8642


class Workbench:
    """Holds a port from when it is made. It keeps each study in a subfolder of `folder`.

    With no folder it is temporary: leaving its `with` block deletes every file that it was given.
    """

    def __init__(
        self, port: int | None = None, *, workers: int | None = None, folder: str | os.PathLike[str] | None = None
    ) -> None:
        thread_count(workers)
        self._socket = _listening(port)
        try:
            self.folder = None if folder is None else _home(Path(folder))
        except InputError:
            self._socket.close()
            raise
        self.port: int = self._socket.getsockname()[1]
        self.url = f"http://{_ADDRESS}:{self.port}/"
        self._folder = tempfile.TemporaryDirectory(prefix="hepidemic-", ignore_cleanup_errors=True)
        self.workspaces = Workspaces(Path(self._folder.name).resolve(), workers, self.folder)
        configuration = uvicorn.Config(
            Guard(application(self.workspaces), self.port),
            log_config=None,
            log_level="error",
            lifespan="off",
            proxy_headers=False,
            server_header=False,
            timeout_graceful_shutdown=1,
        )
        self._server = uvicorn.Server(configuration)

    def stop_on_signals(self) -> None:
        """Let Ctrl-C, or the closing of the terminal, end `run` and not the process, so that it can tidy up."""
        for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
            if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:
                signal.signal(getattr(signal, name), lambda *_: self.stop())

    def run(self, *, browser: bool = False) -> None:
        """Serve until `stop`."""
        if browser:
            threading.Thread(target=webbrowser.open, args=[self.url], daemon=True).start()
        self._server.run([self._socket])

    def stop(self) -> None:
        self._server.should_exit = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: object, trace: TracebackType | None) -> None:
        self.workspaces.close()
        self._socket.close()
        self._folder.cleanup()


def _home(folder: Path) -> Path:
    """The folder of studies. If it has to be made, it is for its owner's eyes alone."""
    if (folder / STUDY).is_file():
        hint = "Give the folder that holds it, in which each study is a subfolder."
        raise InputError("this is one study's folder", place=str(folder), hint=hint)
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        why = "it is a file" if folder.is_file() else error.strerror
        hint = "Give another folder, or --temporary to keep nothing."
        raise InputError(f"studies cannot be kept here: {why}", place=str(folder), hint=hint) from None
    return folder.resolve()


def _listening(port: int | None) -> socket.socket:
    if port is None:
        with suppress(InputError):
            return _listening(_USUAL_PORT)
        return _listening(0)
    if not 0 <= port <= 65535:
        raise InputError(f"there is no port {port}", place="--port", hint="Give one from 1024 to 65535.")
    # Only a socket that names its protocol gets TCP_NODELAY from asyncio; without that, a reply can wait 40 ms.
    listener = socket.socket(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, os.name == "posix")
        listener.bind((_ADDRESS, port))
        listener.listen()
    except OSError as error:
        listener.close()
        hint = "Choose another --port, or leave it out."
        raise InputError(f"cannot listen on port {port}: {error.strerror}", place="--port", hint=hint) from None
    return listener
