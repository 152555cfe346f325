"""A study from start to end: what is missing, running it, and the views of the result."""

import shlex
import uuid
from collections.abc import Sequence

from episweep._config.arguments import study_arguments
from episweep._results.folder import Folder
from episweep._results.manifest import Manifest
from episweep._results.record import Record
from episweep._runner.launch import launch
from episweep._runner.plan import Plan, make_plan
from episweep._runner.resume import find_work, retire_replaced
from episweep._secrets import redacted, redacted_command
from episweep._views.report.page import write_report
from episweep._views.store import remembered, tracking_uri
from episweep._views.terminal import Reporter
from episweep._views.tracking import try_sync


def run_study(arguments: Sequence[str], reporter: Reporter) -> tuple[Plan, bool]:
    """The plan, and whether one of its cells failed."""
    options = study_arguments(arguments)
    plan = make_plan(options.overrides, options.multirun, options.config_dir)
    try:
        _execute(plan, redacted_command(["episweep", *arguments]), reporter)
    except KeyboardInterrupt:
        reporter.note(
            "Finished cells are kept. "
            f"To go on, run the same command with output={shlex.quote(str(plan.folder.path))}"
        )
        raise
    planned = {cell.id for cell in plan.cells}
    return plan, any(record.status == "failed" and record.cell in planned for record in plan.folder.records())


def _execute(plan: Plan, command: str, reporter: Reporter) -> None:
    """`command` is stored and shown, and so must hold no secret."""
    folder = plan.folder
    uri = tracking_uri(plan.tracking.uri, check=plan.tracking.enabled)
    for warning in plan.warnings:
        reporter.warn(warning)
    with folder.locked():
        folder.tidy()
        manifest = folder.manifest(create=True)
        work = find_work(folder, manifest, plan.cells, command)
        _enter(plan, manifest, command, uri)
        if done := len(plan.cells) - len(work.missing):
            reporter.note(f"{done} of {len(plan.cells)} cells are done already.")
        try:
            if work.missing:
                launch(plan, work.missing, uuid.uuid4().hex[:8], reporter)
        finally:
            replaced = retire_replaced(folder, work)
            _close(plan, manifest)
        if replaced:
            reporter.warn(
                f"{replaced} stored cells came from other code, data, equations or replicates, and were "
                f"replaced. They are kept in {folder.superseded}, which episweep.Study opens."
            )
        write_report(folder)
        if plan.tracking.enabled:
            _track(folder, uri, plan.tracking.experiment, reporter)


def _enter(plan: Plan, manifest: Manifest, command: str, uri: str) -> None:
    if not manifest.cells:
        manifest.name = plan.name
    manifest.commands = [*(earlier for earlier in manifest.commands if earlier != command), command]
    manifest.tracking = remembered(uri, plan.folder.path) | {"experiment": plan.tracking.experiment}
    manifest.cells = list(dict.fromkeys([*manifest.cells, *(cell.id for cell in plan.cells)]))
    manifest.gathered = False
    plan.folder.save(manifest)


def _close(plan: Plan, manifest: Manifest) -> None:
    """Leave the tables and the manifest as the finished cells are, however the command ended."""
    folder, planned = plan.folder, {cell.id for cell in plan.cells}
    manifest.cells = [name for name in manifest.cells if name in planned or Record.read(folder.cell(name))]
    folder.gather()
    manifest.gathered = True
    folder.save(manifest)
    folder.tidy()


def _track(folder: Folder, uri: str, experiment: str, reporter: Reporter) -> None:
    if fault := try_sync(folder, uri, experiment, reporter.warn):
        address = "" if redacted(uri) == uri else " --uri ADDRESS"
        reporter.warn(
            f"{fault}. The results are safe; "
            f"upload them later with: episweep sync {shlex.quote(str(folder.path))}{address}"
        )
