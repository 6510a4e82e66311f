"""Read the models that a study is asked to compare, given as names of configs or as formulas."""

import re
from collections.abc import Mapping

from hydra import compose
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from torchrem.commands.config.building import build_model
from torchrem.commands.config.settings import as_list, plain
from torchrem.data.events import EventData
from torchrem.errors import ModelError, suggest
from torchrem.model import specification_of
from torchrem.studies.experiment import Alternative

_COLUMN = re.compile(r"\b(sender|receiver|same|dyad)\(\s*(\w+)\s*\)")
_CONTEXT = re.compile(r"(?<=\bcontext\(reference=)\w+(?=\))")
# Models that differ in these have likelihoods of different things.
_SHARED = ("likelihood", "rate", "ending", "controls", "pooling")


def named_models(
    cfg: DictConfig, key: str, names: object, columns: object, data: EventData
) -> list[Alternative]:
    """Return the models that `study.<key>` lists, with `columns` renamed in their formulas."""
    listed = [str(name) if name == 1 else name for name in as_list(names)]
    if not listed or not all(isinstance(name, str) for name in listed):
        raise ModelError(f"study.{key} must list model configs or formulas, not {names!r}.")
    if twice := [name for name in listed if listed.count(name) > 1]:
        raise ModelError(f"study.{key} lists {twice[0]!r} twice.")
    configs = {name: _config(cfg, name) for name in listed if "(" not in name and name != "1"}
    items = {name: configs.get(name, [name]) for name in listed}
    if columns is not None:
        texts = [item for own in items.values() for item in own if isinstance(item, str)]
        renamed = dict(zip(texts, with_columns(texts, columns, data), strict=True))
        items = {
            name: [renamed[item] if isinstance(item, str) else item for item in own]
            for name, own in items.items()
        }
    models = {n: build_model(cfg, data, formula=own, statistics=[]) for n, own in items.items()}
    return [
        Alternative(n, specification_of(model).formula, n in configs) for n, model in models.items()
    ]


def _config(cfg: DictConfig, name: str) -> list[object]:
    """Return the terms of the config `model/<name>`, which may be ours or the user's."""
    known = GlobalHydra.instance().config_loader().get_group_options("model")
    if name not in known:
        raise ModelError(f"There is no config model={name}. {suggest(name, known)}")
    try:
        model = plain(compose(f"model/{name}").model)
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        problem = str(error).splitlines()[0]
        raise ModelError(f"The config model={name} cannot be read: {problem}") from None
    for key in _SHARED:
        if model.get(key) not in (None, plain(cfg.model.get(key))):
            raise ModelError(
                f"The config model={name} sets {key}, which all of a study's models share. "
                f"Set it for all of them with model.{key}={model[key]}."
            )
    if not (terms := as_list(model.get("formula")) + as_list(model.get("statistics"))):
        raise ModelError(f"The config model={name} has no formula.")
    return terms


def with_columns(formulas: list[str], columns: object, data: EventData) -> list[str]:
    """Rewrite the formulas with the user's column names.

    `{white: "race.white"}` takes one level of a text column. The context that serves as the
    reference is renamed in the same way.
    """
    if not isinstance(columns, Mapping):
        raise ModelError(f"study.columns must look like {{teacher: staff}}, not {columns!r}.")
    text, names = " ".join(formulas), {str(old): str(new) for old, new in columns.items()}
    used = {match[2]: match[1] for match in _COLUMN.finditer(text)}
    used |= dict.fromkeys(_CONTEXT.findall(text), "context")
    arguments = {}
    for old, new in names.items():
        if old not in used:
            raise ModelError(f"study.columns: no model uses {old!r}. {suggest(old, sorted(used))}")
        choices = _choices(used[old], data)
        if new not in choices:
            raise ModelError(f"study.columns: the data have no {new!r}. {suggest(new, choices)}")
        arguments[old] = choices[new]

    def column(match: re.Match[str]) -> str:
        own = arguments.get(match[2], [match[2]])
        return f"{match[1]}({own[0] if match[1] == 'same' else ',level='.join(own)})"

    def context(match: re.Match[str]) -> str:
        return arguments.get(match[0], [match[0]])[0]

    return [_CONTEXT.sub(context, _COLUMN.sub(column, formula)) for formula in formulas]


def _choices(term: str, data: EventData) -> dict[str, list[str]]:
    """Map each name that this term can take to its column, and any level, as formula text."""
    if term == "context":
        return {name: [_quoted(name)] for name in data.contexts}
    first = data.sequences[0]
    columns = first.dyads if term == "dyad" else first.attributes
    levels = data.dyad_levels if term == "dyad" else data.attribute_levels
    parts = [(name, level) for name in levels for level in levels[name]]
    return {".".join(x): list(map(_quoted, x)) for x in [*parts, *((name,) for name in columns)]}


def _quoted(name: str) -> str:
    if re.fullmatch(r"[^\W\d]\w*", name) and name.lower() not in ("true", "false"):
        return name
    quote = next((mark for mark in "\"'" if mark not in name), "`")
    return f"{quote}{name}{quote}"
