import torch
from hypothesis import Phase, settings

torch.set_num_threads(1)
# Shrinking a failure would run a whole fit hundreds of times.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None, phases=[Phase.explicit, Phase.generate]
)
settings.load_profile("seeded")


def pytest_configure(config):
    # Most tests fit a model that is simpler than its data on purpose. Those in training/checks make this an error.
    config.addinivalue_line("filterwarnings", "ignore::spatiotorch.errors.DiagnosticWarning")
