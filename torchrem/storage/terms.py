"""Describe statistics as a recipe and a state. Only the registry turns a name into a class."""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from torchrem.errors import FitFileError, ModelError
from torchrem.statistics.base import Statistic, arguments_of
from torchrem.statistics.composite import Product
from torchrem.statistics.formula import parse
from torchrem.statistics.registry import STATISTICS
from torchrem.storage.values import Unstorable, decode, encode

Record = dict[str, Any]


def describe(statistic: Statistic, tensors: dict[str, Tensor]) -> Record:
    """Describe how to make the statistic again, its state, and what is frozen or in eval mode."""
    record = _recipe(statistic, tensors)
    record["state"], record["lost"] = {}, []
    for name, value in statistic.state_dict().items():
        try:
            record["state"][name] = encode(value, tensors)
        except Unstorable:
            record["lost"].append(name)
    record["frozen"] = [name for name, p in statistic.named_parameters() if not p.requires_grad]
    record["eval"] = [name for name, module in statistic.named_modules() if not module.training]
    return record


def obstacles(record: Any) -> Iterator[str]:
    """Yield what will stand in the way of loading these records."""
    if isinstance(record, dict):
        if "unstorable" in record:
            yield _needs_plain_class(record)
        if record.get("lost"):
            yield f"The state {record['lost']} of {record['label']} is not JSON, and is left out."
    if isinstance(record, dict | list):
        for item in record.values() if isinstance(record, dict) else record:
            yield from obstacles(item)


def rebuild(record: Record, tensors: Mapping[str, Tensor]) -> Statistic:
    """Make a new statistic from its recipe, not yet set up."""

    def nested(value: Record) -> Statistic:
        return rebuild(value["statistic"], tensors)

    if "formula" in record:
        try:
            (statistic,) = parse(record["formula"]).statistics
        except ModelError as error:
            raise FitFileError(
                f"The saved term {record['formula']} cannot be made. {error} If it is your own, "
                "import the code that registers it before you load the fit."
            ) from error
    elif "product" in record:
        statistic = Product([rebuild(part, tensors) for part in record["product"]])
    elif "unstorable" in record:
        # Default arguments would make some other statistic, and nothing would show it.
        cls = _registered(record)
        takes_arguments = len(inspect.signature(cls.__init__).parameters) > 1
        if takes_arguments and cls.__init__ is not Statistic.__init__:
            raise FitFileError(_needs_plain_class(record))
        statistic = cls()
    else:
        args, kwargs = (decode(record[key], tensors, nested) for key in ("args", "kwargs"))
        statistic = _registered(record)(*args, **kwargs)
    statistic.label = record["label"]
    return statistic


def restore(statistic: Statistic, record: Record, tensors: Mapping[str, Tensor]) -> None:
    """Give a statistic that is set up its saved state."""
    state = {name: decode(value, tensors) for name, value in record["state"].items()}
    # Weights that were trained on other data can have other shapes than `setup` gave them.
    for name, value in state.items():
        module, _, key = name.rpartition(".")
        if key == "_extra_state":
            statistic.get_submodule(module).set_extra_state(value)
    present = statistic.state_dict(keep_vars=True)
    for name, value in state.items():
        if isinstance(own := present.get(name), Tensor) and own.shape != value.shape:
            own.data = torch.empty_like(value)
    missing, unexpected = statistic.load_state_dict(state, strict=False)
    if differing := sorted({*missing, *unexpected} - set(record["lost"])):
        raise FitFileError(
            f"The class of {record['label']} has changed since the fit was saved: only one of "
            f"them has the weights {differing}. Register the class as it was."
        )
    for name, parameter in statistic.named_parameters():
        parameter.requires_grad_(name not in record["frozen"])
    for name, part in statistic.named_modules():
        part.training = name not in record["eval"]


def _recipe(statistic: Statistic, tensors: dict[str, Tensor]) -> Record:
    def nested(value: object) -> Record:
        if not isinstance(value, Statistic):
            raise Unstorable(type(value).__name__)
        return {"statistic": _recipe(value, tensors)}

    cls, record = type(statistic), {"label": statistic.label}
    if text := vars(statistic).get("formula_text"):
        return record | {"formula": text}
    if type(statistic) is Product:
        return record | {"product": [_recipe(part, tensors) for part in statistic.parts]}
    named: Record = record | {"name": vars(cls).get("_name"), "class": cls.__name__}
    args, kwargs = arguments_of(statistic)
    try:
        stored = encode(list(args), tensors, nested), encode(kwargs, tensors, nested)
        named["args"], named["kwargs"] = stored
    except Unstorable as error:
        named["unstorable"] = str(error)
    return named


def _registered(record: Record) -> type[Statistic]:
    name, class_name = record["name"], record["class"]
    if name is None:
        # It was saved unregistered. Any of the user's classes that goes by its name will do.
        own = {k: c for k, c in STATISTICS.items() if not c.__module__.startswith("torchrem.")}
        alike = (cls for cls in reversed(own.values()) if cls.__name__ == class_name)
        found = own.get(class_name) or next(alike, None)
    else:
        found = STATISTICS.get(name)
    if found is None:
        raise FitFileError(
            f"The saved term {record['label']} needs your class {class_name}. Loading imports "
            f'nothing, so call torchrem.register("{name or class_name}")({class_name}) first.'
        )
    return found


def _needs_plain_class(record: Record) -> str:
    return (
        f"{record['class']} was given a {record['unstorable']}, which a saved fit cannot hold. To "
        f'load the fit, register as "{record["name"] or record["class"]}" a subclass that takes no '
        "arguments and supplies them itself."
    )
