"""The errors and the warnings that the library raises."""


class SpatiotorchError(Exception):
    """Base of every error of ours."""


class InputError(SpatiotorchError, ValueError):
    """A table, file, config or argument cannot be used. The message says where, and how to mend it."""


class TooLargeError(InputError):
    """The work would not fit in memory, or an input is past a stated limit."""


class NumericalError(SpatiotorchError, ArithmeticError):
    """The model cannot be evaluated at these parameter values. The optimiser answers with a shorter step."""


class NotPositiveDefiniteError(NumericalError):
    """A matrix has no Cholesky factor."""


class SpatiotorchWarning(UserWarning):
    """The work goes on, but something in it deserves a look."""


class ConvergenceWarning(SpatiotorchWarning):
    """A fit failed a convergence check, so its numbers cannot be relied on."""


class DiagnosticWarning(SpatiotorchWarning):
    """A check found that the model does not suit the data, so a fit may mislead even though it converged."""
