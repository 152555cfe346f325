"""The table and charts with which MLflow's interface opens on a study.

A saved view is an experiment's tag. Its state is that of the interface in MLflow 3.18, which has no other
specification; a test opens it in a browser.
"""

import base64
import json
import re
import time
import zlib
from collections.abc import Sequence
from typing import Any

from episweep._analysis.misfit import COMMON_LOSS
from episweep._results.record import Record, shown
from episweep._views.run_contents import distinct_keys, run_settings

_VIEW_TAG, _OURS = "mlflow.sharedViewState.", "episweep-"
_KIND_TAG, _KIND = "mlflow.experimentKind", "custom_model_development"  # Else it opens on language models.
_NAME = "tags.`mlflow.runName`"
_WORKFLOW = "workflowType=machine_learning"
_ID_LENGTH, _MOST_SETTINGS, _MOST_ESTIMATES, _MOST_CHARTS, _MOST_SHOWN = 12, 5, 3, 250, 40
# The error and the coverage, by what the study can be judged on.
_HEADLINES = (
    ("error", "coverage"),
    ("curve_error.Rt", "curve_coverage.Rt"),
    ("relative_wis", "forecast_coverage_95"),
    ("nowcast_wis", "nowcast_coverage_95"),
)
_GROUPS = {
    "Estimates": r"estimate\.",
    "Error and bias": r"((median|curve|trajectory)_)?(error|bias|rmse)\b|misfit",
    "Coverage": r"(curve_)?coverage",
    "Identifiability": r"(relative_|rmse_over_)?crb|relative_se|correlation|condition_|not_identif|on_bound",
    "Forecasts": r"(relative_|nowcast_)?wis|forecast_|nowcast_",
    "Losses and paths": r"loss|path\.",
    "Diagnostics": r"",
}
_NAME_WIDTH, _NUMBER_WIDTH = 260, 95  # Pixels.
_OVERVIEW, _SETTINGS = "Comparison", "Settings"
_UNSORTED = "Model metrics"  # MLflow puts there whatever has no chart.


def save_view(
    client: Any,
    experiment_id: str,
    study: str,
    name: str,
    run_id: str,
    is_parent: bool,
    records: Sequence[Record],
) -> None:
    """`run_id` is that of the sweep's parent, or of the only cell."""
    if _KIND_TAG not in client.get_experiment(experiment_id).tags:
        client.set_experiment_tag(experiment_id, _KIND_TAG, _KIND)
    selection = f"tags.`mlflow.parentRunId` = '{run_id}'" if is_parent else f"attributes.run_id = '{run_id}'"
    state = base64.b64encode(zlib.compress(json.dumps(_state(selection, records)).encode())).decode()
    view = {"name": name, "createdAt": int(1000 * time.time()), "state": f"deflate;{state}"}
    key = f"{_VIEW_TAG}{_OURS}{study[:_ID_LENGTH]}-{run_id[:_ID_LENGTH]}"
    client.set_experiment_tag(experiment_id, key, json.dumps(view))


def comparison_page(client: Any, study: str = "") -> str:
    """What follows the server's address: the view of that study, or of the one that was updated last."""
    prefix, views = f"{_VIEW_TAG}{_OURS}{study[:_ID_LENGTH]}", []
    experiments = client.search_experiments()
    for experiment in experiments:
        for key, view in experiment.tags.items():
            if key.startswith(prefix) and (saved := re.search(r'"createdAt": ?(\d+)', view)):
                views.append((int(saved[1]), experiment.experiment_id, key.removeprefix(_VIEW_TAG)))
    if not views:
        return f"/#/experiments/{experiments[0].experiment_id}/runs?{_WORKFLOW}" if experiments else "/"
    _, experiment_id, key = max(views)
    return f"/#/experiments/{experiment_id}/runs?{_WORKFLOW}&viewStateShareKey={key}"


def _state(selection: str, records: Sequence[Record]) -> dict[str, Any]:
    metrics = list(distinct_keys(name for record in records for name in record.metrics).values())
    unknowns = list(dict.fromkeys(name for record in records for name in record.unknowns))
    estimates = [key for name in ("R0", "Rt_last", *unknowns) if (key := f"estimate.{name}") in metrics]
    judged = next((pair for pair in _HEADLINES if pair[0] in metrics), ())
    # Before any cell has finished, only the settings are known.
    headline = [*(judged or estimates[:_MOST_ESTIMATES] or _HEADLINES[0]), "seconds"]
    swept = _swept(records)
    columns = [
        *(f"metrics.`{key}`" for key in headline),
        "tags.`status`",
        *(f"params.`{key}`" for key in dict.fromkeys(["estimator", *swept])),
    ]
    traces = ["loss", *(f"path.{name}" for name in unknowns)]
    charts = [*_overview(swept, headline), *_by_group([*metrics, *traces][:_MOST_CHARTS])]
    sections = [*dict.fromkeys(chart["metricSectionId"] for chart in charts), _UNSORTED]
    return {
        "searchFilter": selection,
        "orderByKey": _NAME,  # In order of time, the cells would fold under their parent.
        "orderByAsc": True,
        "selectedColumns": columns,
        "columnOrder": columns,
        "columnWidths": {column: _NUMBER_WIDTH for column in columns if not column.startswith("params")}
        | {_NAME: _NAME_WIDTH},
        "runsHiddenMode": "SHOW_ALL" if len(records) <= _MOST_SHOWN else "FIRST_20_RUNS",
        "isAccordionReordered": True,
        "compareRunSections": [
            {
                "uuid": name,
                "name": name,
                "display": name in (_OVERVIEW, _SETTINGS),
                "isReordered": True,
                "columns": 1 if name == _SETTINGS else 2,
            }
            for name in sections
        ],
        "compareRunCharts": [chart | {"uuid": f"chart-{number}"} for number, chart in enumerate(charts)],
    }


def _swept(records: Sequence[Record]) -> list[str]:
    """The parameters that differ between cells. The window counts as its two ends, which are numbers."""
    settings = [run_settings(record) for record in records]
    keys = distinct_keys(name for each in settings for name in each if name != "lockdown.window")
    differing = [name for name in keys if len({shown(each[name]) for each in settings if name in each}) > 1]
    return [keys[name] for name in sorted(differing, key=lambda name: name != "estimator")[:_MOST_SETTINGS]]


def _overview(swept: list[str], headline: list[str]) -> list[dict[str, Any]]:
    def axis(key: str) -> dict[str, str]:
        return {"key": key, "type": "METRIC"}

    return [
        _chart(_OVERVIEW, headline[0]),
        _chart(_OVERVIEW, COMMON_LOSS),
        _chart(_OVERVIEW) | {"type": "SCATTER", "xaxis": axis("seconds"), "yaxis": axis(headline[0])},
        *(_chart(_OVERVIEW, key) for key in headline[1:-1]),
        _chart(_SETTINGS)  # The last metric gives the colour.
        | {
            "type": "PARALLEL",
            "selectedParams": swept,
            "selectedMetrics": headline[::-1],
            "showAllRuns": True,
        },
    ]


def _by_group(metrics: list[str]) -> list[dict[str, Any]]:
    groups = {key: next(g for g, pattern in _GROUPS.items() if re.match(pattern, key)) for key in metrics}
    return [_chart(group, key) for group in _GROUPS for key in metrics if groups[key] == group]


def _chart(section: str, metric: str = "") -> dict[str, Any]:
    chart = {"type": "BAR", "metricSectionId": section, "metricKey": metric, "deleted": False}
    if metric.startswith(("loss", "path.")):
        scale = "log" if metric == COMMON_LOSS else "linear"
        chart |= {"type": "LINE", "scaleType": scale, "xAxisKey": "step", "lineSmoothness": 0, "range": {}}
    return chart
