"""What is public stays. `python -m tests.test_api` adds new names and signatures to the list, which loses no line.

A function that has gained arguments stands in the list once for each release, and must still take each form of call.
"""

import ast
import dataclasses
import inspect
import re
import typing
from pathlib import Path
from types import ModuleType

import pytest
import typer

import spatiotorch
from spatiotorch.cli.main import app
from spatiotorch.config.files import Files

PINNED = Path(__file__).with_name("api.txt")
REFERENCE = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
# Exported for their class methods, or for annotations.
NOT_CONSTRUCTED = {"Fit", "Start", "Tree"}


def exported(module=spatiotorch, prefix="st"):
    for name in sorted(module.__all__):
        item = getattr(module, name)
        if isinstance(item, ModuleType):
            yield from exported(item, f"{prefix}.{name}")
        else:
            yield f"{prefix}.{name}", item


def listed_members():
    """The rows of the reference's tables of members, by the name of the class."""
    rows = re.findall(r"(?m)^\| \[?`(\w+)`[^|]*\|(.*)\|$", REFERENCE.partition("\n## Members of classes\n")[2])
    return {name: re.findall(r"`(\w+)(?:\(\))?`", members) for name, members in rows}


def signature(function):
    """Names, kinds and defaults. Annotations are left out, as their text changes with Python's version."""
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return str(inspect.Signature([p for p in parameters if p.name not in ("self", "cls")]))


def is_ours(item):
    return getattr(item, "__module__", "").startswith("spatiotorch")


def member(kind, name):
    """A method's signature, or nothing for a value. A member that the class has lost is an error."""
    for base in filter(is_ours, kind.__mro__):
        if inspect.isfunction(item := vars(base).get(name)) or isinstance(item, classmethod | staticmethod):
            return signature(getattr(kind, name))
        assigned = rf"self\.{name}(, [\w.]+)*(: [^=\n]+)? = |register_buffer\(\"{name}\""
        if name in vars(base) or name in inspect.get_annotations(base) or re.search(assigned, inspect.getsource(base)):
            return ""
    raise AttributeError(f"docs/api.md lists {kind.__name__}.{name}, which does not exist")


def classes_in(annotation, namespace):
    if isinstance(annotation, typing.ForwardRef):
        annotation = annotation.__forward_arg__
    if isinstance(annotation, str):
        # A module may import a class for its type checker alone.
        annotation = eval(annotation, {name.rpartition(".")[2]: item for name, item in exported()} | namespace)
    if inspect.isclass(annotation) and is_ours(annotation):
        yield annotation
    for part in typing.get_args(annotation) if typing.get_origin(annotation) is not typing.Literal else ():
        yield from classes_in(part, namespace)


def given_by(item, name=None):
    """Our classes in the annotation of what a function returns, or of what a class's member returns or holds."""
    if name is not None:
        held = [inspect.get_annotations(base).get(name) for base in item.__mro__ if is_ours(base)]
        yield from classes_in(next(filter(None, held), None), vars(inspect.getmodule(item)))
        item = getattr(item, name, None)
        item = item.fget if isinstance(item, property) else getattr(item, "func", item)
    if inspect.isroutine(item) and is_ours(item):
        yield from classes_in(inspect.get_annotations(item).get("return"), vars(inspect.getmodule(item)))


def public_classes():
    """Those that are exported, that a public function or member gives, or that a user's `build` is given."""
    items, members = [item for _, item in exported()], listed_members()
    classes = [Files, *filter(inspect.isclass, items), *(kind for item in items for kind in given_by(item))]
    for kind in classes:
        classes += {new for name in members.get(kind.__name__, ()) for new in given_by(kind, name)} - set(classes)
    return set(classes)


def flag(parameter):
    default = getattr(parameter.default, "value", parameter.default)
    return "/".join([*parameter.opts, *parameter.secondary_opts]) + ("" if parameter.required else f"={default!r}")


def surface():
    for name, item in exported():
        if not inspect.isclass(item):
            yield name + signature(item)
        elif item.__name__ not in NOT_CONSTRUCTED and (is_ours(item.__init__) or dataclasses.is_dataclass(item)):
            yield name + signature(item.__init__)
        else:
            yield name
    classes = {kind.__name__: kind for kind in public_classes()}
    for name, members in sorted(listed_members().items()):
        yield from (f"{name}.{own}{member(classes[name], own)}" for own in sorted(members))
    for name, command in sorted(typer.main.get_command(app).commands.items()):
        yield from (f"spatiotorch {name} {flag(parameter)}" for parameter in command.params)


def arguments(line):
    """A line's positional and keyword-only arguments, each as its name and default, and its * and ** arguments."""
    found = ast.parse(f"def f({line.partition('(')[2] or ')'}: pass").body[0].args
    defaults = [None] * (len(found.posonlyargs + found.args) - len(found.defaults)) + found.defaults + found.kw_defaults
    names = [argument.arg for argument in found.posonlyargs + found.args + found.kwonlyargs]
    pairs = [(name, default and ast.unparse(default)) for name, default in zip(names, defaults, strict=True)]
    count = len(pairs) - len(found.kwonlyargs)
    return pairs[:count], pairs[count:], {star for star in ("vararg", "kwarg") if getattr(found, star)}


def extends(line, earlier):
    """Whether every call that the earlier signature allowed means the same to this one."""
    if line.partition("(")[0] != earlier.partition("(")[0]:
        return False
    (positional, keywords, stars), (first, named, earlier_stars) = arguments(line), arguments(earlier)
    rest = {*positional[len(first) :], *keywords}
    is_optional = all(default is not None for _, default in rest - set(named))
    return positional[: len(first)] == first and set(named) <= rest and is_optional and earlier_stars <= stars


def test_names_members_signatures_and_flags_are_as_pinned():
    now, pinned = list(surface()), PINNED.read_text(encoding="utf-8").splitlines()
    assert [line for line in now if line not in pinned] == []
    assert [line for line in pinned if line not in now and not any(extends(new, line) for new in now)] == []


def test_only_a_new_optional_argument_extends_a_signature():
    earlier = "f(a, b=1, *, c=2)"
    assert extends("f(a, b=1, d=0, *, e=None, c=2)", earlier)
    for line in (
        "f(a, b=2, *, c=2)",
        "f(a, d=0, b=1, *, c=2)",
        "f(a, b=1)",
        "f(a, b=1, *, c=2, e)",
        "g(a, b=1, *, c=2)",
    ):
        assert not extends(line, earlier)


def test_the_reference_names_everything_that_is_exported():
    words = set(re.findall(r"\w+", REFERENCE))
    assert [name for name, _ in exported() if name.rpartition(".")[2] not in words] == []


def test_the_reference_lists_the_members_of_every_class_that_is_only_returned():
    returned = public_classes() - {item for _, item in exported()}
    assert {kind.__name__ for kind in returned} - listed_members().keys() == set()
    assert {"Config", "Outcome", "Estimate", "Check"} <= {kind.__name__ for kind in returned}


def test_a_member_that_is_gone_is_caught():
    assert (member(spatiotorch.Fit, "table"), member(spatiotorch.Fit, "derive")) == ("", "(function)")
    with pytest.raises(AttributeError, match=r"Fit\.tab,"):
        member(spatiotorch.Fit, "tab")


if __name__ == "__main__":
    lines, place = PINNED.read_text(encoding="utf-8").splitlines(), 0
    for line in surface():
        if line not in lines:
            lines.insert(place, line)
        place = lines.index(line) + 1
    PINNED.write_text("\n".join(lines) + "\n", encoding="utf-8")
