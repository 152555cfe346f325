"""Hands a batch of tasks to the launcher that `hydra/launcher` names."""

import logging
import os
import signal
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.core.utils import JobRuntime
from hydra.experimental.callback import Callback
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf

from episweep._config.overrides import quoted
from episweep._runner.blocks import Task
from episweep._runner.guard import describe
from episweep._runner.job import Job
from episweep._runner.plan import Plan

_SECONDS_TO_STOP = 15


def run_with_hydra(plan: Plan, job: Job, tasks: Sequence[Task]) -> str:
    """Returns what went wrong, if anything did."""
    config = _launcher_config(plan, job.orders.home)
    # The job calls the user's callbacks itself, with the cell's own configuration.
    context = HydraContext(config_loader=plan.composer.loader, callbacks=cast(Any, Callback()))
    outer = HydraConfig.instance().cfg
    try:
        HydraConfig.instance().set_config(config)
        launcher = Plugins.instance().instantiate_launcher(
            hydra_context=context, task_function=job.for_hydra, config=config
        )
        for returned in launcher.launch([[f"+cell={quoted(task.id)}"] for task in tasks], initial_job_idx=0):
            _ = returned.return_value  # Raises what the job raised.
    except OSError:
        raise
    except Exception as error:
        return describe(error)
    finally:
        HydraConfig.instance().cfg = outer
    return "no reason is known"


def run_with_submitit(plan: Plan, job: Job, tasks: Sequence[Task]) -> str:
    """On this machine. Returns where to look if anything went wrong."""
    executor = submitit_executor("local", submitit_options(plan, job.orders.home))
    submitted = {}
    try:
        # The workers inherit the mask, so that Ctrl-C reaches only this process, which then ends them.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            for task in tasks:
                submitted[task.id] = executor.submit(job, task.id)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        _wait(list(submitted.values()), seconds=float("inf"))
    except BaseException:
        workers = [job.orders.worker(task_id) for task_id, each in submitted.items() if not each.done()]
        job.orders.withdraw()  # For those that are still starting.
        for worker in filter(None, workers):
            with suppress(ProcessLookupError):
                os.kill(worker, signal.SIGKILL)
        _wait(list(submitted.values()), seconds=_SECONDS_TO_STOP)
        raise
    return f"see the logs in {job.orders.home}"


def _wait(tasks: Sequence[Any], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline and not all(task.done() for task in tasks):
        time.sleep(0.1)


def submitit_options(plan: Plan, logs: Path) -> dict[str, Any]:
    options = OmegaConf.to_container(_launcher_config(plan, logs).hydra.launcher, resolve=True)
    return cast(dict[str, Any], options)


def submitit_executor(cluster: str, options: dict[str, Any]) -> Any:
    """As Hydra's launcher makes it. That launcher keeps its jobs to itself, so none could be cancelled."""
    from hydra_plugins.hydra_submitit_launcher.config import BaseQueueConf  # type: ignore[import-untyped]
    from submitit import AutoExecutor

    logging.getLogger("submitit").setLevel(logging.ERROR)
    general = BaseQueueConf.__dataclass_fields__
    parameters = {
        key if key in general else f"{cluster}_{key}": value
        for key, value in options.items()
        if not key.startswith("_")
    }
    folder = parameters.pop("submitit_folder")
    requeues = {key: parameters.pop(key) for key in list(parameters) if key.endswith("max_num_timeout")}
    executor = AutoExecutor(folder=folder, cluster=cluster, **requeues)
    executor.update_parameters(**parameters)
    return executor


def _launcher_config(plan: Plan, logs: Path) -> DictConfig:
    config = plan.composer.compose(
        [
            f"hydra/launcher={plan.hydra.hydra.runtime.choices['hydra/launcher']}",
            f"hydra.sweep.dir={quoted(str(logs))}",
            "hydra/job_logging=none",
            "hydra/hydra_logging=none",
            "hydra.output_subdir=null",
            "hydra.job.name=episweep",
            "hydra.job.chdir=false",
            "hydra.sweep.subdir=.",
        ]
    )
    config.hydra.launcher = plan.hydra.hydra.launcher
    JobRuntime().set("name", "episweep")
    return config
