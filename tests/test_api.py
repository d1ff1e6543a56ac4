"""What is exported stays. `python -m tests.test_api` writes the list again, after a name or argument is added."""

import dataclasses
import inspect
import re
from pathlib import Path
from types import ModuleType

import typer

import spatiotorch
from spatiotorch.cli.main import app

PINNED = Path(__file__).with_name("api.txt")
REFERENCE = Path(__file__).parents[1] / "docs" / "api.md"


def exported(module=spatiotorch, prefix="st"):
    for name in sorted(module.__all__):
        item = getattr(module, name)
        if isinstance(item, ModuleType):
            yield from exported(item, f"{prefix}.{name}")
        else:
            yield f"{prefix}.{name}", item


def signature(function):
    """Names, kinds and defaults. Annotations are left out, as their text changes with Python's version."""
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    text = str(inspect.Signature([p for p in parameters if p.name not in ("self", "cls")]))
    return re.sub(r" at 0x\w+", "", text)


def is_ours(item):
    return getattr(item, "__module__", "").startswith("spatiotorch")


def members(kind, public):
    """Those of the class and of its bases of ours, but for what an exported base lists already."""
    listed = {name for base in kind.__mro__[1:] if base in public for name in dir(base)}
    own = {name: item for base in reversed(kind.__mro__) if is_ours(base) for name, item in vars(base).items()}
    for name in sorted(own.keys() - listed):
        if not name.startswith("_"):
            yield name + (signature(getattr(kind, name)) if is_method(own[name]) else "")


def is_method(item):
    return inspect.isfunction(item) or isinstance(item, classmethod | staticmethod)


def surface():
    items = dict(exported())
    public = {item for item in items.values() if inspect.isclass(item)}
    for name, item in items.items():
        if not inspect.isclass(item):
            yield name + (signature(item) if callable(item) else "")
            continue
        yield name + (signature(item.__init__) if is_ours(item.__init__) or dataclasses.is_dataclass(item) else "")
        yield from (f"{name}.{member}" for member in members(item, public))
    for name, command in sorted(typer.main.get_command(app).commands.items()):
        yield f"spatiotorch {name} " + " ".join(option for parameter in command.params for option in parameter.opts)


def test_names_signatures_and_flags_are_as_pinned():
    assert list(surface()) == PINNED.read_text(encoding="utf-8").splitlines()


def test_the_reference_names_everything_that_is_exported():
    words = set(re.findall(r"\w+", REFERENCE.read_text(encoding="utf-8")))
    assert [name for name, _ in exported() if name.rpartition(".")[2] not in words] == []


if __name__ == "__main__":
    PINNED.write_text("\n".join(surface()) + "\n", encoding="utf-8")
