"""Descriptions of the public names and of the command line, as JSON values."""

import dataclasses
import inspect

import click

import qdiffuse as qd
from qdiffuse.cli.main import commands


def public(name):
    """The object that a name such as ``amplification.Settings`` stands for."""
    module, _, last = name.rpartition(".")
    return getattr(qd.amplification if module else qd, last)


def public_names():
    return [*qd.__all__, *(f"amplification.{name}" for name in qd.amplification.__all__)]


def literal(value):
    if isinstance(value, tuple | list):
        return [literal(one) for one in value]
    return value if isinstance(value, bool | int | float | str | None) else repr(value)


def parameters(function):
    """A parameter without the key ``default`` is required, or else variadic."""
    return [
        {"name": one.name, "kind": one.kind.name}
        | ({} if one.default is one.empty else {"default": literal(one.default)})
        for one in inspect.signature(function).parameters.values()
    ]


def member(owner, name):
    """A method's parameters after ``self``, or None for a property."""
    found = getattr(owner, name)
    return parameters(found)[1:] if inspect.isfunction(found) else None


def field_names(owner):
    return [field.name for field in dataclasses.fields(owner)] if dataclasses.is_dataclass(owner) else []


def command(name):
    """The arguments and options of a command. The empty name is ``qdiffuse`` itself."""
    context = click.Context(commands, **commands.context_settings)
    found = commands.get_command(context, name) if name else commands
    described = {"arguments": [], "options": []}
    for one in found.get_params(click.Context(found, context)):
        default, flag = one.to_info_dict()["default"], bool(getattr(one, "is_flag", False))
        described["arguments" if isinstance(one, click.Argument) else "options"].append(
            {
                "names": sorted(one.opts),
                "negations": sorted(one.secondary_opts),
                "default": bool(default) if flag else literal(None if default == () else default),
                "required": one.required,
                "multiple": one.multiple,
                "nargs": one.nargs,
                "is_flag": flag,
                "choices": list(one.type.choices) if isinstance(one.type, click.Choice) else None,
            }
        )
    return described
