"""Prints each name that a program can depend on, one a line, for the `equicache` on the path."""

import inspect
import re
from pathlib import Path

import msgspec
import typer

import equicache
from equicache._cli.main import app


def command_line():
    root = typer.main.get_command(app)
    for name, command in {"": root, **root.commands}.items():
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        for place, argument in enumerate(arguments):
            yield f"command {name}: argument {place} takes {argument.nargs}, from {argument.envvar}"
        for option in (p for p in command.params if p not in arguments):
            for flag in option.opts:
                yield f"command {name}: {flag} flag={option.is_flag} many={option.multiple} default={option.default}"
                if option.envvar:
                    yield f"command {name}: {flag} from {option.envvar}"
        # A released command may come to need less, but never more.
        yield from (f"command {name}: needs {p.opts}" for p in command.params if p.required)


def variables():
    for file in Path(equicache.__file__).parent.rglob("*.py"):
        for name in re.findall(r'"(EQUICACHE_\w+)"', file.read_text(encoding="utf-8")):
            yield f"variable {name}"


def fields(path, kind):
    if isinstance(kind, msgspec.inspect.StructType):
        for field in kind.fields:
            yield f"field {path}.{field.encode_name}"
            yield from fields(f"{path}.{field.encode_name}", field.type)
    contents = (getattr(kind, "value_type", None), getattr(kind, "item_type", None))
    for inner in (*getattr(kind, "types", ()), *contents):
        if inner is not None:
            yield from fields(path, inner)


def python():
    for name in equicache.__all__:
        value = getattr(equicache, name)
        yield f"python {name}"
        if inspect.isfunction(value):
            parameters = inspect.signature(value).parameters.values()
            for place, p in enumerate(parameters):
                where = "by keyword" if p.kind is p.KEYWORD_ONLY else f"at {place}"
                yield f"python {name}: {p.name}={p.default} {where}"
            yield f"python {name}: requires {[p.name for p in parameters if p.default is p.empty]}"
            continue
        yield from (f"python {name}.{member}" for member in dir(value) if member[0] != "_")
        if issubclass(value, Exception):
            yield from (f"python {name} is a {base.__name__}" for base in value.__mro__)
        elif issubclass(value, msgspec.Struct):
            yield from fields(name, msgspec.inspect.type_info(value))


print(*command_line(), *variables(), *python(), sep="\n")
