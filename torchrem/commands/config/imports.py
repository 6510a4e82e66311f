"""Import the user's own code, which only the command line or a config can name."""

import importlib.util
import logging
import os
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra.utils import get_object

from torchrem.commands.config.settings import as_list
from torchrem.commands.terminal import reason
from torchrem.errors import TorchremError


def import_all(names: Any) -> None:
    """Import modules and .py files, so that the statistics in them are registered."""
    for name in map(str, as_list(names)):
        with _importing(f"imports: {name}"):
            if name.endswith(".py"):
                _import_file(Path(name).expanduser().resolve())
            else:
                importlib.import_module(name)


def locate(target: object) -> Callable[..., Any]:
    """Import and return the function or class that a `_target_` names."""
    log = logging.getLogger("hydra.utils")  # it would print the error before raising it
    disabled, log.disabled = log.disabled, True
    try:
        with _importing(f"_target_: {target}"):
            found = get_object(str(target))
    finally:
        log.disabled = disabled
    if not callable(found):
        raise TorchremError(f"_target_: {target} is not a function or a class.")
    return found


def _import_file(path: Path) -> None:
    """Import a file as the module named by its stem, so that a `_target_` can name its classes."""
    if not path.is_file():
        raise TorchremError("There is no such file.")
    if path.stem in sys.modules:
        origin = getattr(sys.modules[path.stem], "__file__", None)
        if origin and Path(origin).resolve() == path:
            return
        raise TorchremError(f"Another module is called {path.stem!r}. Rename the file.")
    specification: Any = importlib.util.spec_from_file_location(path.stem, path)
    module = sys.modules[path.stem] = importlib.util.module_from_spec(specification)
    sys.path.append(str(path.parent))
    try:
        specification.loader.exec_module(module)
    except BaseException:
        del sys.modules[path.stem]
        raise
    finally:
        sys.path.remove(str(path.parent))


@contextmanager
def _importing(what: str) -> Iterator[None]:
    """Look in the working folder too, last, so that its files hide no installed package."""
    folder = os.getcwd()
    sys.path.append(folder)
    importlib.invalidate_caches()
    try:
        yield
    except Exception as error:
        cause = error.__cause__ or error
        frames = [f for f in traceback.extract_tb(cause.__traceback__) if f.name == "<module>"]
        where = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
        raise TorchremError(f"{what} cannot be imported{where}. {reason(cause)}") from None
    finally:
        sys.path.remove(folder)
