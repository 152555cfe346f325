"""Remarks that an estimator makes and `chain` must recognise."""

from collections.abc import Container

from episweep import Problem


def left_out_remark(problem: Problem, estimated: Container[str]) -> str:
    """Names the unknowns that a regression's equations do not hold. Empty if there are none."""
    left_out = [name for name in problem.unknowns if name not in estimated]
    return f"not estimated by these equations: {', '.join(left_out)}" if left_out else ""
