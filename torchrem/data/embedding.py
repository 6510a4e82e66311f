"""Turn texts into vectors with sentence-transformers, and keep those in a cache on disk."""

import hashlib
import os
import sqlite3
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

from torchrem.errors import DataError
from torchrem.progress import counting

AT_ONCE = 512  # texts, after which the bar moves and the cache is written


def embedded(texts: Sequence[str], model: str) -> np.ndarray:
    """Return (texts, width) in float32. The model is loaded only if some text is not cached."""
    keys = [hashlib.sha256(text.encode("utf-8", "replace")).digest() for text in texts]
    with closing(_cache(model)) as cache:
        rows = [cache.execute("SELECT vector FROM texts WHERE key=?", [k]).fetchone() for k in keys]
        vectors = [row and np.frombuffer(row[0], "<f4") for row in rows]
        # Texts of like length need the least padding.
        new = sorted((k for k, row in enumerate(rows) if not row), key=lambda k: len(texts[k]))
        if new:
            encode = _encoder(model)
            with counting("embedding", len(new), "text") as advance:
                for some in (new[at : at + AT_ONCE] for at in range(0, len(new), AT_ONCE)):
                    for k, vector in zip(some, encode([texts[k] for k in some]), strict=True):
                        vectors[k] = vector.astype("<f4")
                    with suppress(sqlite3.Error), cache:  # A full disk only costs the cache.
                        entries = [(keys[k], vectors[k].tobytes()) for k in some]
                        cache.executemany("INSERT OR IGNORE INTO texts VALUES (?, ?)", entries)
                    advance(len(some))
    return np.stack(vectors).astype(np.float32, copy=False)


def _cache(model: str) -> sqlite3.Connection:
    """Open the model's cache, or one in memory if that fails. A folder's follows its files."""
    import pooch

    folder, identity = Path(os.path.expanduser(model)), [model]
    if folder.is_dir():
        files = sorted(path for path in folder.resolve().rglob("*") if path.is_file())
        identity = [f"{path} {path.stat().st_size} {path.stat().st_mtime_ns}" for path in files]
    name = hashlib.sha256("\n".join(identity).encode("utf-8", "replace")).hexdigest()[:32]
    path = pooch.os_cache("torchrem") / "embeddings" / f"{name}.sqlite"
    table = "CREATE TABLE IF NOT EXISTS texts (key BLOB PRIMARY KEY, vector BLOB)"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        return sqlite3.connect(path, timeout=60).execute(table).connection
    except (OSError, sqlite3.Error):
        return sqlite3.connect(":memory:").execute(table).connection


def _encoder(model: str) -> Callable[[list[str]], np.ndarray]:
    try:
        from sentence_transformers import SentenceTransformer
    except ImportError as error:
        raise DataError(
            'embed= needs sentence-transformers. Install torchrem with its extra "text", or give '
            'vectors of your own with marks={"text": vectors}.'
        ) from error
    try:
        loaded = SentenceTransformer(os.path.expanduser(model))
    except Exception as error:  # The hub and each library behind it have errors of their own.
        raise DataError(
            f"The model {model!r} cannot be loaded ({type(error).__name__}: {str(error)[:200]}). "
            "Give the name of a model on the Hugging Face hub, or a folder that holds one."
        ) from error
    return lambda texts: np.asarray(loaded.encode(texts, batch_size=64, show_progress_bar=False))
