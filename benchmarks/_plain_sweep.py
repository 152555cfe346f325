"""The peer of sweeps.py: a grid as one would script it, with Hydra, SciPy, Matplotlib and MLflow.

Each job fits the lockdown study once, and logs its settings, its losses and a picture of the fit.
"""

import time

import hydra
import mlflow
import numpy as np
from matplotlib.figure import Figure
from mlflow.entities import Metric, Param
from scipy.integrate import odeint
from scipy.optimize import leastsq

DAYS, LENGTH, POPULATION = np.linspace(0, 250, 100), 50, 6e7
TRUTH = {"tau": 2.4e-9, "nu": 0.009, "f": 0.11}


def log_derivatives(state, day, tau, nu, f, start):
    susceptible, infected = np.exp(state)
    contact = f * tau if start <= day < start + LENGTH else tau
    return -contact * infected, contact * susceptible - nu


def prevalence(rates, start):
    edges = [start, start + LENGTH]
    states = odeint(log_derivatives, np.log([POPULATION, 1]), DAYS, (*rates, start), rtol=1e-8, tcrit=edges)
    return np.exp(states[:, 1])


def fit(data, start, guess):
    history = []

    def errors(logs):
        difference = prevalence(np.exp(logs), start) - data
        history.append(float(np.square(difference).sum()))
        return difference

    return np.exp(leastsq(errors, np.log(guess), epsfcn=1e-10)[0]), history


@hydra.main(version_base=None)
def job(settings):
    rng, truth = np.random.default_rng(0), np.array(list(TRUTH.values()))
    data = rng.normal(prevalence(truth, settings.start), settings.level)
    rates, history = fit(data, settings.start, truth * rng.uniform(0.8, 1.2, truth.size))
    picture = Figure()
    axes = picture.add_subplot()
    axes.scatter(DAYS, data, s=4)
    axes.plot(DAYS, prevalence(rates, settings.start))

    tracker, stamp = mlflow.MlflowClient("sqlite:///mlflow.db"), time.time_ns() // 10**6
    run_id = tracker.create_run("0").info.run_id
    points = [*zip(TRUTH, rates, [0] * 3, strict=True), *(("loss", x, i) for i, x in enumerate(history))]
    parameters = [Param(name, str(settings[name])) for name in settings]
    tracker.log_batch(run_id, [Metric(name, x, stamp, step) for name, x, step in points], parameters)
    tracker.log_figure(run_id, picture, "fit.png")
    tracker.set_terminated(run_id)


if __name__ == "__main__":
    job()
