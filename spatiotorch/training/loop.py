"""The steps of a fit that has no Lightning callback or logger, and so need not wait for Lightning's import."""

import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from spatiotorch.training.hooks import FitState, Hook
from spatiotorch.training.optim.information_newton import InformationNewton


def run_loop(state: FitState, hooks: Sequence[Hook], max_steps: int) -> None:
    """The first step only evaluates the start, so `max_steps` follow it."""
    optimizer = state.optimizer
    assert isinstance(optimizer, InformationNewton)
    with _sigterm_as_interrupt():
        state.begin()
        for hook in hooks:
            hook.on_start(state)
        for _ in range(max_steps + 1):
            state.begin_step()
            state.end_step(float(optimizer.step()))
            for hook in hooks:
                hook.on_step(state)
            if optimizer.finished:
                break
        for hook in hooks:
            hook.on_stop(state)


@contextmanager
def _sigterm_as_interrupt() -> Iterator[None]:
    """A scheduler's request to stop unwinds the fit as Ctrl-C does, unless the program handles it itself."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
