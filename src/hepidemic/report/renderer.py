"""Charts as SVG, PDF and PNG, drawn in a process of its own, which this file also is.

The renderer reserves a vast range of addresses, and where that is refused (`ulimit -v`) it ends its whole process.
"""

import atexit
import json
import os
import subprocess
import sys
import threading
from contextlib import suppress

_lock = threading.Lock()
_renderers: dict[int, "subprocess.Popen[bytes]"] = {}  # by the process that started it, since a fork must not share one


def convert(source: str, to: str) -> bytes:
    """A chart's definition as SVG, or SVG as PDF or PNG. Raises RuntimeError or OSError if it cannot be drawn."""
    with _lock:
        try:
            drawn, content = _ask(source, to)
        except BaseException:
            _stop()
            raise
    if not drawn:
        raise RuntimeError(content.decode())
    return content


def _ask(source: str, to: str) -> tuple[bool, bytes]:
    """The renderer takes most of a second to start, so it stays for the next chart."""
    if (renderer := _renderers.get(os.getpid())) is None or renderer.poll() is not None:
        _stop()
        renderer = _renderers[os.getpid()] = subprocess.Popen(
            [sys.executable, "-P", __file__], stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        )
    assert renderer.stdin
    assert renderer.stdout
    renderer.stdin.write(json.dumps([source, to]).encode() + b"\n")
    renderer.stdin.flush()
    if header := renderer.stdout.readline():
        drawn, size = json.loads(header)
        if len(content := renderer.stdout.read(size)) == size:
            return drawn, content
    raise RuntimeError("the process that draws them died, as it does under a limit on virtual memory (ulimit -v)")


@atexit.register
def _stop() -> None:
    if renderer := _renderers.pop(os.getpid(), None):
        with suppress(OSError), renderer:
            renderer.kill()


def _serve() -> None:
    """Answer each line of standard input with a line that gives success and size, and then that many bytes."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever the renderer prints must not mix with them
    for line in sys.stdin.buffer:
        try:
            drawn, content = True, _drawn(*json.loads(line))
        except Exception as error:
            drawn, content = False, str(error).encode(errors="replace")
        answers.write(json.dumps([drawn, len(content)]).encode() + b"\n" + content)
        answers.flush()


def _drawn(source: str, to: str) -> bytes:
    import vl_convert

    if to == "svg":
        return vl_convert.vegalite_to_svg(source, allowed_base_urls=[]).encode()
    return vl_convert.svg_to_pdf(source) if to == "pdf" else vl_convert.svg_to_png(source, scale=3)


if __name__ == "__main__":
    _serve()
