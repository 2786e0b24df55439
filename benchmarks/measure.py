"""Time the two sides of one case."""

import resource
import sys
import time
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks import cases
from benchmarks.cases import Work


def race(first: Work, second: Work, rounds: int) -> tuple[list[float], list[float]]:
    """Run two pieces of work in turn. Return the least processor time and the answer of each."""
    seconds, answers = [float("inf")] * 2, [0.0] * 2
    for _ in range(rounds):
        for i, work in enumerate((first, second)):
            start = time.process_time()
            answers[i] = work()
            seconds[i] = min(seconds[i], time.process_time() - start)
    return seconds, answers


def measure(name: str, rounds: int, *arguments: Path) -> tuple[str, bool]:
    """Run one case. Return its row of the table, and whether the two answers agree."""
    with threadpool_limits(1):
        case = getattr(cases, name)(*arguments)
        (first, second), (ours, other) = race(case.first, case.second, rounds)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    ratio, difference = second / first, abs(other / ours - 1)
    met = ratio >= case.at_least if case.at_least else ratio <= 12 and megabytes < 2000
    target = f"≥ {case.at_least}" if case.at_least else "≤ 12"
    agree = difference <= case.agreement
    shown = f"{difference:.0e}" if case.agreement < 1 else "n/a"
    row = (
        f"| {case.title} | {first:.2f} | {second:.2f} | {ratio:.1f} "
        f"| {target}, {'met' if met else 'missed'} | {shown}{'' if agree else ' DIFFER'} "
        f"| {megabytes:.0f} |"
    )
    return row, agree
