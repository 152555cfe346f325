"""Confines what a plugin does wrong to the one fit or metric in which it happens."""

import dataclasses
import math
import re
import signal
import threading
import time
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import FrameType
from typing import Any, get_args

import numpy as np

from episweep._arrays import TINY
from episweep._problem.estimate import Curve, Estimate, Status
from episweep._problem.incumbent import LIMIT
from episweep._problem.problem import Problem


class TimeLimit(BaseException):
    """Not an Exception, so that a plugin's own handlers let it pass."""


FAULTS = (Exception, SystemExit, TimeLimit)
_STATUSES = get_args(Status)
_MAPPINGS = (dict, Mapping)  # The first is much quicker to recognise.
_BY_NAME = [part.name for part in dataclasses.fields(Estimate) if part.default_factory is dict]


def describe(error: BaseException) -> str:
    return " ".join(
        (str(error) if isinstance(error, TimeLimit) else f"{type(error).__name__}: {error}").split()
    )


@contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    """Interrupts Python code on the main thread of a Unix process; elsewhere it judges afterwards."""
    if seconds is None:
        yield
        return

    def expire(_: object = None, frame: FrameType | None = None) -> None:
        # An exception inside the compiler frees its memory twice. The timer comes again.
        if frame and any(_is_compiling(each) for each, _ in traceback.walk_stack(frame)):
            return
        raise TimeLimit(f"stopped at the time limit of {seconds:g} s; raise fit.time_limit")

    alarm = hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread()
    began = time.perf_counter()
    token = LIMIT.set((began, seconds))
    if alarm:
        previous = signal.signal(signal.SIGALRM, expire)
        signal.setitimer(signal.ITIMER_REAL, seconds, 0.5)
    try:
        yield
    except SystemError:  # Numba's wrapping of what a signal raises inside a compiled call.
        if time.perf_counter() - began < seconds:
            raise
    finally:
        LIMIT.reset(token)
        if alarm:
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, previous)
    if time.perf_counter() - began >= seconds:
        expire()


def _is_compiling(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).startswith(("llvmlite.", "numba.core."))


def checked(estimate: Any, problem: Problem) -> Estimate:
    """The estimate, if its parts have the promised types and shapes and its numbers are finite."""
    if not isinstance(estimate, Estimate):
        raise TypeError(f"fit() returned {type(estimate).__name__}; it must return an episweep.Estimate")
    if estimate.status not in _STATUSES or not isinstance(estimate.message, str):
        raise ValueError(f"the status must be one of {', '.join(_STATUSES)}, and the message a string")
    if not isinstance(estimate.parameters, _MAPPINGS):
        raise TypeError("Estimate.parameters must map names to numbers; problem.named(vector) makes one")
    if (
        estimate.status == "ok"
        and problem.unknowns
        and not (estimate.parameters or estimate.curves or estimate.forecast or estimate.nowcast)
    ):
        raise ValueError("the estimate has neither parameters nor curves, and no forecast or nowcast")
    for name, value in estimate.parameters.items():
        if not math.isfinite(value):
            raise ValueError(f"the estimate of {name} is {'NaN' if math.isnan(value) else value}")
    if estimate.covariance is not None and np.shape(estimate.covariance) != (len(estimate.parameters),) * 2:
        raise ValueError("Estimate.covariance needs one row and one column per parameter")
    if estimate.covariance is not None:
        pairs = zip(np.diagonal(estimate.covariance).tolist(), estimate.parameters.values(), strict=True)
        if any(variance < -1e-9 * value * value - TINY for variance, value in pairs):
            raise ValueError("Estimate.covariance has a negative variance")
    for part in _BY_NAME:
        if not isinstance(getattr(estimate, part), _MAPPINGS):
            raise TypeError(f"Estimate.{part} must be a dictionary by name")
    for name, (low, high) in estimate.intervals.items():
        if not low <= high:
            raise ValueError(f"the interval of {name} is ({low}, {high})")
    for name, curve in estimate.curves.items():
        parts = (
            (curve.values, curve.lower, curve.upper, curve.flags, curve.spread)
            if isinstance(curve, Curve)
            else None
        )
        if parts is None or any(part is not None and len(part) != len(curve.times) for part in parts):
            raise TypeError(
                f"the curve {name} must be an episweep.Curve whose parts are as long as its times"
            )
        if estimate.status == "ok" and not np.isfinite(curve.values).any():
            raise ValueError(f"the curve {name} is NaN throughout")
    horizon = problem.horizon.times.size if problem.horizon else 0
    for name, samples in estimate.forecast.items():
        if np.shape(samples)[1:] != (horizon,):
            raise ValueError(f"the forecast of {name} must have shape (samples, {horizon})")
        if name not in (*problem.streams, *(s.increments for s in problem.streams.values() if s.is_total)):
            raise ValueError(f"the forecast {name} must be of an observable: {', '.join(problem.streams)}")
    if not (isinstance(estimate.chains, int) and estimate.chains > 0) or any(
        len(draws) % estimate.chains for draws in estimate.draws.values()
    ):
        raise ValueError("Estimate.chains must be a number of chains that divides the number of draws")
    for name, samples in estimate.nowcast.items():
        rows = problem.observations.times.size
        if name not in problem.observations.values or np.ndim(samples) != 2 or np.shape(samples)[1] > rows:
            raise ValueError(f"the nowcast {name} must be of an observable, with shape (samples, last rows)")
    for name, samples in (*estimate.forecast.items(), *estimate.nowcast.items()):
        if estimate.status == "ok" and not (len(samples) and np.isfinite(samples).all()):
            raise ValueError(
                f"the samples of {name} are missing or NaN; usable counts are NaN where unreported"
            )
    for name in estimate.figures:
        check_figure_name(name)
    for name, value in (*estimate.diagnostics.items(), *estimate.spread.items(), *estimate.times.items()):
        if isinstance(value, str) or np.ndim(value):
            raise TypeError(f"the diagnostic, spread or time '{name}' must be a number")
    return estimate


def check_figure_name(name: str) -> None:
    if not re.fullmatch(r"\w[\w.-]*", name):
        raise ValueError(f"the figure name '{name}' becomes a file name; use letters, digits and _")
