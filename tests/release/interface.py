"""The public interface as plain data, so that two releases can be compared."""

import dataclasses
import importlib
import inspect
import typing

import typer

PACKAGES = ("ccqns_lab", "ccqns_sim", "ccqns_drivers", "ccqns_experiments")
# The manual says that these come from the package, so their constructors are private.
NOT_BUILT_BY_USERS = {"NoiseModel"}


def arguments(function):
    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if isinstance(value, int | float | str | tuple | None) else "object"

    parameters = inspect.signature(function).parameters.values()
    return [[each.name, each.kind.name, default(each.default)] for each in parameters]


def members(kind):
    """The public attributes that our own classes define, with the arguments of each method."""
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    found = dict.fromkeys(field.name for field in fields) | dict.fromkeys(getattr(kind, "model_fields", ()))
    for owner in reversed(kind.__mro__):
        if owner.__module__.startswith("ccqns"):
            for name, value in vars(owner).items():
                if not name.startswith("_"):
                    found[name] = arguments(value) if inspect.isfunction(value) else None
    return found


def names():
    found = {}
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            value, entry = getattr(package, name), {}
            is_class = inspect.isclass(value)
            if name not in NOT_BUILT_BY_USERS and not (is_class and issubclass(value, Exception)):
                entry["arguments"] = arguments(value)
            if is_class:
                entry["members"] = members(value)
            found[f"{package.__name__}.{name}"] = entry
    return found


def choices(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return list(typing.get_args(annotation))
    return [word for part in typing.get_args(annotation) for word in choices(part)]


def commands():
    from ccqns_experiments.cli.app import app

    return {
        name: {
            each.opts[0]: {
                "required": each.required,
                "default": repr(each.default),
                "multiple": each.multiple,
                "choices": choices(typing.get_type_hints(command.callback).get(each.name)),
            }
            for each in command.params
        }
        for name, command in typer.main.get_command(app).commands.items()
    }


def describe():
    return {"names": names(), "commands": commands()}
