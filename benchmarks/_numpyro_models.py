"""Two presets for NumPyro with diffrax: log states at 1e-4, forward mode, a dense metric, a good start."""

import os
import time

os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro.infer import NUTS, init_to_value

from episweep.stats import Transform

jax.config.update("jax_enable_x64", True)
WARM_UP = 300


def solve(beta, gamma, logs, begin, end, times):
    """The logarithms of the shares S and I at `times`."""
    slopes = diffrax.ODETerm(lambda t, y, _: jnp.array([-beta * jnp.exp(y[1]), beta * jnp.exp(y[0]) - gamma]))
    return diffrax.diffeqsolve(
        slopes,
        diffrax.Tsit5(),
        begin,
        end,
        1.0,
        logs,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol=1e-4, atol=1e-4),
        adjoint=diffrax.ForwardMode(),
        max_steps=200,
        throw=False,
    ).ys


def observe(mean, counts, rate):
    size = numpyro.deterministic("size", 1 / numpyro.sample("inverse_size", dist.Exponential(rate)))
    numpyro.sample("counts", dist.NegativeBinomial2(mean, size, validate_args=False), obs=counts)


def boarding_school(problem):
    times = jnp.array(problem.observations.times)

    def model():
        beta = numpyro.sample("beta", dist.TruncatedNormal(2, 1, low=0))
        gamma = numpyro.sample("gamma", dist.TruncatedNormal(0.4, 0.5, low=0))
        logs = solve(beta, gamma, jnp.log(jnp.array([762, 1]) / 763), 0.0, times[-1], times)
        observe(763 * jnp.exp(logs[:, 1]), problem.observed, 5.0)

    return model


def germany(problem):
    """Each phase is solved by itself, which gives the dates their gradients."""
    counted, people = problem.with_increments(), problem.system.values["N"]
    transform, rows = Transform(counted), counted.observations.times[counted.rows["new_I"]].astype(int)
    days, weekdays = jnp.arange(rows[-1] + 1.0), (rows + problem.observations.origin.weekday()) % 7
    x, slopes = transform.decode(transform.start())
    dates = {"t1": (23, 3), "t2": (30, 1), "t3": (37, 1)}

    def draw(k, name):
        if name in dates:
            return numpyro.sample(name, dist.Normal(*dates[name]))
        low, high = transform.ranges[:, k]  # Our default prior: normal in the shifted logarithm.
        z = numpyro.sample(f"z_{name}", dist.Normal((low + high) / 2, high - low))
        return numpyro.deterministic(name, jnp.exp(z) - (slopes - x)[k])

    def model():
        p = {name: draw(k, name) for k, name in enumerate(transform.names)}
        given = jnp.array([0.0, p["t1"], p["t2"], p["t3"], days[-1]])
        edges = jnp.sort(jnp.clip(jnp.nan_to_num(given), 0, days[-1]))

        def phase(logs, part):
            factor, begin, end = part
            path = solve(p["beta"] * factor, 0.125, logs, begin, end, jnp.clip(days, begin, end))
            return path[-1], -jnp.diff(jnp.expm1(path[:, 0]))

        start = jnp.array([jnp.log1p(-p["I_0"] / people), jnp.log(p["I_0"] / people)])
        factors = jnp.array([1.0, p["f"], p["f2"], p["f3"]])
        infections = people * jax.lax.scan(phase, start, (factors, edges[:-1], edges[1:]))[1].sum(axis=0)
        week = jnp.array([1.0, *(value for name, value in p.items() if name.startswith("weekday"))])
        reported = jnp.convolve(infections, jnp.array(problem.system.delay))[rows - 1]
        numpyro.factor("in_order", jnp.where((jnp.diff(given) > 0).all(), 0.0, -jnp.inf))
        observe(reported * (week / week.mean())[weekdays], counted.observed, 1.0)

    model.starts = lambda best: {
        f"z_{name}": z
        for name, z in zip(transform.names, transform.encode(counted._vector(best)), strict=True)
    }
    return model


def sample(model, best, draws):
    """The draws of one chain, and its CPU seconds with the warm-up and without compilation."""
    starts = {**best, "inverse_size": 1 / best["size"], **getattr(model, "starts", lambda _: {})(best)}
    kernel = NUTS(
        model,
        dense_mass=True,
        max_tree_depth=(6, 8),
        forward_mode_differentiation=True,
        init_strategy=init_to_value(values=starts),
    )
    state = kernel.init(jax.random.PRNGKey(0), WARM_UP, model_args=(), model_kwargs={})

    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, state.z

    chain = jax.jit(lambda state: jax.lax.scan(step, state, length=WARM_UP + draws)[1]).lower(state).compile()
    began = time.process_time()
    positions = jax.block_until_ready(chain(state))
    seconds = time.process_time() - began
    values = jax.vmap(kernel.postprocess_fn((), {}))(positions)
    return {name: np.asarray(values[name])[WARM_UP:] for name in best}, seconds
