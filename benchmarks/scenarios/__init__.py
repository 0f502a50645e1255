"""Linkage problems with known answers, made from a folder of public data sets.

    problem = SCENARIOS["cab-400"].build(DataFolder(path), seed=0)
    outcome = judge(problem, slim_stream.link(problem.left, problem.right))

``datasets`` says how to lay the folder out, and ``catalog`` lists the scenarios.
"""

from benchmarks.scenarios.catalog import SCENARIOS
from benchmarks.scenarios.datasets import DataFolder, UnusableDataError
from benchmarks.scenarios.problem import Problem
from benchmarks.scenarios.recipes import Kind, Scenario
from benchmarks.scenarios.scoring import Outcome, judge

__all__ = [
    "SCENARIOS",
    "DataFolder",
    "Kind",
    "Outcome",
    "Problem",
    "Scenario",
    "UnusableDataError",
    "judge",
]
