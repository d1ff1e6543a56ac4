"""Distribution models of one response in space and time, as in sdmTMB."""

from spatiotorch.models.distribution.one_call import fit, model

__all__ = ["fit", "model"]
