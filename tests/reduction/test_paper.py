"""The paper's three experiments, at full size."""

import pytest

from experiments import EXPERIMENTS


# The two large models run long enough to repay the optimizer.
@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=[pytest.mark.default_xla] * (x != "chafee")) for x in EXPERIMENTS],
)
def test_the_time_domain_errors_meet_their_targets(name):
    experiment = EXPERIMENTS[name]
    reductions = experiment.reduce()
    for (order, signal), target in experiment.targets.items():
        assert reductions[order].stable
        assert 0 < experiment.error(reductions[order].rom, signal) <= target
