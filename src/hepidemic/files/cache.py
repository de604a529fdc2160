"""A disk cache that can only ever save time: a damaged, missing or read-only one is ignored."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

from hepidemic.files.writing import write_file


def _path(kind: str, key: str) -> Path:
    return Path(os.environ.get("HEPIDEMIC_CACHE") or user_cache_path("hepidemic")) / kind / key


def _seal(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def fetch(kind: str, key: str) -> bytes | None:
    """What was stored under a key, if it is still whole."""
    try:
        stored = _path(kind, key).read_bytes()
    except (OSError, RuntimeError):
        return None
    return stored[32:] if stored[:32] == _seal(key, stored[32:]) else None


def store(kind: str, key: str, content: bytes) -> None:
    with suppress(OSError, RuntimeError):
        write_file(_path(kind, key), _seal(key, content) + content)
