"""Prints the public surface of the torchrem that Python finds, as JSON.

At a release: python tests/releases/surface.py > tests/releases/<version>.json
"""

import inspect
import json
from importlib.resources import files

import yaml

import torchrem
from torchrem.commands.main import COMMANDS
from torchrem.statistics.registry import SHORTHANDS, STATISTICS


def parameters(item):
    """Each argument's name, led by "*" if it is a keyword only, and ended by "=" if optional."""
    found = inspect.signature(item).parameters.values()
    named = [p for p in found if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    return [
        "*" * (p.kind is p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty)
        for p in named
        if not p.name.startswith("_")
    ]


def names(owner, path, listed):
    for name in listed:
        item = getattr(owner, name, None)
        yield f"{path}.{name}", parameters(item) if inspect.isroutine(item) else []
        if inspect.ismodule(item):
            yield from names(item, f"{path}.{name}", item.__all__)
        elif inspect.isclass(item) and owner.__name__ != "torchrem.statistics":
            ours = [cls for cls in item.__mro__ if cls.__module__.startswith("torchrem.")]
            members = {n for cls in ours for n in (*vars(cls), *inspect.get_annotations(cls))}
            # Users make these three themselves, and are given the others.
            made = ["__init__"] * (name in ("Model", "Prior", "Statistic"))
            yield from names(
                item, f"{path}.{name}", made + sorted(n for n in members if n[0] != "_")
            )


def keys(value, path):
    for key, item in value.items() if isinstance(value, dict) else ():
        yield f"{path}:{key}"
        yield from keys(item, f"{path}:{key}")


def configs(folder, path=""):
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_dir():
            yield from configs(entry, f"{path}{entry.name}/")
        elif entry.name.endswith(".yaml"):
            yield path + entry.name
            yield from keys(yaml.safe_load(entry.read_text()), path + entry.name)


def surface():
    public = {name: getattr(torchrem, name) for name in torchrem.__all__}
    terms = {name: cls.__init__ for name, cls in STATISTICS.items()} | SHORTHANDS
    return {
        "names": dict(names(torchrem, "torchrem", public))
        | {f"{name}()": parameters(make) for name, make in terms.items()},
        "homes": {name: x.__module__ for name, x in public.items() if not inspect.ismodule(x)},
        "commands": list(COMMANDS),
        "configs": list(configs(files("torchrem.conf"))),
    }


if __name__ == "__main__":
    print(json.dumps(surface(), indent=0))
