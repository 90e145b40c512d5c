"""Co-simulation of local Volt/VAR control.

Public are the names below and those in the ``__all__`` of `cosim.simulators`, `cosim.testing`
and `cosim.theory`. They load on first use, because importing pandapower takes seconds.
"""

from typing import TYPE_CHECKING

from cosim._imports import check_not_shadowed, on_first_use
from cosim._version import VERSION
from cosim.errors import RunError, ScenarioError

if TYPE_CHECKING:
    from cosim.capacity.hosting import Hosting, hosting
    from cosim.designing.design import Design, design
    from cosim.reporting.page import report
    from cosim.runs.analysis import Analysis, analyze
    from cosim.runs.result import Result, load
    from cosim.runs.runner import run
    from cosim.scenario.model import Scenario
    from cosim.scoring.score import score
    from cosim.sweeps.sweep import sweep
    from cosim.training.environment import environment

__version__ = VERSION
__all__ = [
    "Analysis",
    "Design",
    "Hosting",
    "Result",
    "RunError",
    "Scenario",
    "ScenarioError",
    "analyze",
    "design",
    "environment",
    "hosting",
    "load",
    "report",
    "run",
    "score",
    "sweep",
]

check_not_shadowed()
__getattr__ = on_first_use(
    __name__,
    Analysis="cosim.runs.analysis",
    Design="cosim.designing.design",
    design="cosim.designing.design",
    Hosting="cosim.capacity.hosting",
    hosting="cosim.capacity.hosting",
    Result="cosim.runs.result",
    Scenario="cosim.scenario.model",
    analyze="cosim.runs.analysis",
    environment="cosim.training.environment",
    load="cosim.runs.result",
    report="cosim.reporting.page",
    run="cosim.runs.runner",
    score="cosim.scoring.score",
    sweep="cosim.sweeps.sweep",
)
