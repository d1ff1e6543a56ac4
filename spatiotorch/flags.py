"""Arguments that are true or false. Python would take "no", a list or a file's name for true."""

from numbers import Integral

from spatiotorch.errors import InputError


def require_flags(**flags: object) -> None:
    for name, value in flags.items():
        is_numpy = getattr(value, "shape", None) == () and str(getattr(value, "dtype", "")).endswith("bool")
        if not (value is None or is_numpy or (isinstance(value, Integral) and value in (0, 1))):
            shown = repr(value) if isinstance(value, str | int | float) else f"a {type(value).__name__}"
            raise InputError(f"`{name}` must be True or False, not {shown}.")
