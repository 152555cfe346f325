"""A simulation study's design in sentences: its data, estimands, methods and measures."""

from collections.abc import Iterable, Sequence

from episweep._results.record import Record, describe_cells, factors_of, shown

NOMINAL_COVERAGE = 0.95
_MOST_LISTED = 8
_EULER = (
    "Data that come from explicit Euler steps, as here, favour a method that takes the same steps; "
    "data.integrator=accurate solves the model exactly."
)


def design_of(records: Sequence[Record]) -> list[str]:
    fitted = [record for record in records if record.status != "skipped"] or list(records)
    names, factors = describe_cells(records), factors_of(fitted)
    settings = [record.settings for record in fitted]

    def common(key: str) -> str:
        """Its value, where all cells have the same."""
        values = {shown(each.get(key)) for each in settings}
        return values.pop() if len(values) == 1 and values != {"null"} else ""

    truths = [
        f"{key.removeprefix('data.truth.')} = {common(key)}"
        for key in settings[0]
        if key.startswith("data.truth.") and common(key)
    ]
    noise = {"": "", "none": "without noise"}.get(common("noise"), f"with {common('noise')} noise")
    level = f" of level {common('noise.level')}" if noise and common("noise.level") not in ("", "0") else ""
    data = [
        f"Data were simulated from {_listed(each['model'] for each in settings)}",
        f" with {_listed(truths)}" if truths else "",
        f", in a population of {float(common('model.population')):,.0f}"
        if common("model.population") not in ("", "1")
        else "",
        f", up to time {common('data.end')}" if common("data.end") else "",
        f", and a lockdown over {common('lockdown.window')}" if common("lockdown.window") else "",
        ". ",
        f"Observed: {common('data.observe').strip('[]').replace(',', ', ')}"
        if common("data.observe")
        else "",
        "Every compartment was observed" if all(not each.get("data.observe") for each in settings) else "",
    ]
    opening = "".join(data)
    sentences = [
        opening.rstrip() if opening.endswith(" ") else f"{opening}{', ' * bool(noise)}{noise}{level}."
    ]
    if any(each.get("data.integrator") == "euler" for each in settings):
        sentences.append(_EULER)
    if factors:
        varied = [f"{key} ({_listed(values)})" for key, values in factors.items()]
        count = len({names[record.cell].scenario for record in fitted})
        sentences.append(f"The {count} scenarios differ in {_listed(varied)}.")
    if unknowns := [name for record in fitted for name in record.unknowns]:
        sentences.append(f"The unknowns were {_listed(unknowns)}.")
    methods = list(dict.fromkeys(names[record.cell].method for record in fitted))
    counts = sorted({sum(record.statuses.values()) for record in fitted})
    number = " to ".join(f"{count:,}" for count in dict.fromkeys([counts[0], counts[-1]])) + " "
    number = "" if counts == [1] and len(methods) > 1 else number
    sentences.append(
        f"Fits were by {_listed(methods)}, on {'the same ' * (len(methods) > 1)}{number}data "
        f"set{'s' * (counts[-1] > 1)} per scenario (episweep {fitted[-1].version}, seed "
        f"{common('seed') or 'varied'})."
    )
    if counts[-1] > 1:
        error = 100 * (NOMINAL_COVERAGE * (1 - NOMINAL_COVERAGE) / counts[-1]) ** 0.5
        sentences.append(
            "Bias, empirical standard error, RMSE, and the coverage and width of 95% intervals are "
            "over the fits "
            "that converged, with Monte Carlo standard errors as in Morris, White and Crowther (2019). "
            f"With {counts[-1]:,} replicates, that of a coverage of 95% is {error:.2g} points."
        )
    return sentences


def _listed(items: Iterable[str]) -> str:
    texts = list(dict.fromkeys(items))
    if len(texts) > _MOST_LISTED:
        return f"{', '.join(texts[:2])} and {len(texts) - 3} more up to {texts[-1]}"
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))
