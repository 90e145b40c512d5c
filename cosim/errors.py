"""The two ways in which a call fails."""

from typing import Any


class ScenarioError(Exception):
    """Bad input, found before anything ran. ``problems`` lists all of it. Exit code 2."""

    def __init__(self, *problems: str, source: str = "") -> None:
        super().__init__(*problems)
        self.problems = list(dict.fromkeys(problems))
        self.source = source

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return f"{self.source}: {self.problems[0]}" if self.source else self.problems[0]
        lines = "".join(f"\n  - {problem}" for problem in self.problems)
        return f"{self.source or 'The input'} has {len(self.problems)} problems:{lines}"


class RunError(Exception):
    """The run stopped early or failed a check. ``result`` holds the rows so far. Exit code 1."""

    result: Any = None


def inverter_fault(name: str, time_s: float | None, what: str) -> RunError:
    when = "before its first step (t = 0 s)" if time_s is None else f"at t = {time_s:.10g} s"
    return RunError(f'Inverter "{name}" failed {when}: {what}')
