"""The lockdown model's I and its Jacobian by (log tau, log nu, log f), from each solver that we compare.

The peers integrate u = log(S / N) and v = log(I / N), in which early growth is a straight line:
u' = -b exp(v) and v' = b exp(u) - nu, where b is tau N, times f during the lockdown.
"""

import functools
import itertools
import math
import os
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.integrate import odeint

import episweep

N = 6e7
TIMES = np.linspace(0, 250, 100)
BEGIN, END = 80.0, 130.0
FIRST_STATE = (math.log1p(-1 / N), -math.log(N))
# The rows, and the lockdown's edges, which lie between rows.
NODES = np.union1d(TIMES, [BEGIN, END])
ROWS = np.searchsorted(NODES, TIMES)

# From the log parameters to I (rows) and its Jacobian (parameters, rows), as MINPACK stores it.
Linearise = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def with_episweep(problem: episweep.Problem, tolerance: float) -> Linearise:
    def linearise(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point = np.exp(z)
        infected, jacobian = problem.linearise(point, tolerance)
        return infected, (jacobian * point).T

    return linearise


@functools.cache
def with_casadi(steps_per_row: int, log_states: bool) -> Linearise:
    """Fixed RK4 steps with their exact sensitivities, compiled, and called through a buffer.

    Plain states (S / N and I / N) make a step cheaper, and log states make it more exact.
    """
    import casadi

    state, sensitivity = casadi.SX.sym("state", 2), casadi.SX.sym("sensitivity", 2, 3)
    rates, span, locked = casadi.SX.sym("rates", 3), casadi.SX.sym("span"), casadi.SX.sym("locked")
    b = N * rates[0] * (1 + locked * (rates[2] - 1))

    def slope(x: casadi.SX) -> casadi.SX:
        if log_states:
            return casadi.vertcat(-b * casadi.exp(x[1]), b * casadi.exp(x[0]) - rates[1])
        return casadi.vertcat(-b * x[0] * x[1], b * x[0] * x[1] - rates[1] * x[1])

    after, h = state, span / steps_per_row
    for _ in range(steps_per_row):
        k1 = slope(after)
        k2 = slope(after + h / 2 * k1)
        k3 = slope(after + h / 2 * k2)
        k4 = slope(after + h * k3)
        after = after + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    seeds = casadi.vertcat(sensitivity, casadi.diag(rates))
    carried = casadi.jtimes(after, casadi.vertcat(state, rates), seeds)
    if log_states:
        first, row = FIRST_STATE, N * casadi.exp(after[1]) * casadi.vertcat(1, carried[1, :].T)
    else:
        first, row = np.exp(FIRST_STATE), N * casadi.vertcat(after[1], carried[1, :].T)
    advance = casadi.Function(
        "advance",
        [casadi.vertcat(state, casadi.vec(sensitivity)), rates, span, locked],
        [casadi.vertcat(after, casadi.vec(carried)), row],
        {"cse": True},
    )

    z = casadi.MX.sym("z", 3)
    in_lockdown = ((NODES[:-1] >= BEGIN) & (NODES[:-1] < END)).astype(float)
    _, path = advance.mapaccum(NODES.size - 1, {"base": -1})(
        [*first, *np.zeros(6)], casadi.exp(z), np.diff(NODES)[None], in_lockdown[None]
    )
    at_rows = casadi.horzcat(casadi.DM([1, 0, 0, 0]), path)[:, ROWS.tolist()]
    jit = {"jit": True, "compiler": "shell", "jit_options": {"flags": ["-O2"]}}
    buffer, evaluate = casadi.Function("solve", [z], [casadi.densify(at_rows.T)], jit).buffer()
    argument, result = np.zeros(3), np.zeros((4, TIMES.size))
    buffer.set_arg(0, memoryview(argument))
    buffer.set_res(0, memoryview(result))

    def linearise(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        argument[:] = z
        evaluate()
        return result[0], result[1:]

    linearise.buffer = buffer  # `evaluate` holds only a raw pointer to it.
    return linearise


@functools.cache
def _compiled_diffrax() -> Callable:
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_enable_async_dispatch", False)

    def slope(t: jax.Array, x: jax.Array, rates: jax.Array) -> jax.Array:
        b = N * rates[0] * jnp.where((t >= BEGIN) & (t < END), rates[2], 1.0)
        return jnp.array([-b * jnp.exp(x[1]), b * jnp.exp(x[0]) - rates[1]])

    def infected_twice(z: jax.Array, tolerance: jax.Array) -> tuple[jax.Array, jax.Array]:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(slope),
            diffrax.Tsit5(),
            t0=TIMES[0],
            t1=TIMES[-1],
            dt0=10.0,
            y0=jnp.array(FIRST_STATE),
            args=jnp.exp(z),
            saveat=diffrax.SaveAt(ts=TIMES),
            stepsize_controller=diffrax.PIDController(
                rtol=0.0, atol=tolerance, jump_ts=jnp.array([BEGIN, END])
            ),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        )
        infected = N * jnp.exp(solution.ys[:, 1])
        return infected, infected

    def table(z: jax.Array, tolerance: jax.Array) -> jax.Array:
        jacobian, infected = jax.jacfwd(infected_twice, has_aux=True)(z, tolerance)
        return jnp.vstack([infected, jacobian.T])

    return jax.jit(table)


def with_diffrax(tolerance: float) -> Linearise:
    solve = _compiled_diffrax()

    def linearise(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        table = np.array(solve(z, tolerance))
        return table[0], table[1:]

    return linearise


def _sensitivity_equations(y: np.ndarray, _: float, b: float, nu: float, locked: bool) -> list[float]:
    u, v, u_tau, v_tau, u_nu, v_nu, u_f, v_f = y.tolist()
    # A trial step may overshoot; neither share can really exceed 1.
    force, growth = b * math.exp(v if v < 1 else 1), b * math.exp(u if u < 1 else 1)
    return [
        *(-force, growth - nu),
        *(-force * (v_tau + 1), growth * (u_tau + 1)),
        *(-force * v_nu, growth * u_nu - nu),
        *(-force * (v_f + locked), growth * (u_f + locked)),
    ]


def with_odeint(tolerance: float) -> Linearise:
    phases = [
        (NODES[(begin <= NODES) & (end >= NODES)], begin == BEGIN)
        for begin, end in itertools.pairwise([TIMES[0], BEGIN, END, TIMES[-1]])
    ]

    def linearise(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tau, nu, f = np.exp(z).tolist()
        pieces = [np.array([[*FIRST_STATE, 0, 0, 0, 0, 0, 0]])]
        for times, locked in phases:
            rates = (N * tau * (f if locked else 1), nu, locked)
            path = odeint(_sensitivity_equations, pieces[-1][-1], times, rates, rtol=0, atol=tolerance)
            pieces.append(path[1:])
        table = np.vstack(pieces)[ROWS].T
        infected = N * np.exp(table[1])
        return infected, infected * table[3::2]

    return linearise


@functools.cache
def _compiled_amici() -> object:
    import amici
    from amici.importers.antimony import antimony2amici

    equations = f"""
        u = {FIRST_STATE[0]}; v = {FIRST_STATE[1]}; log_tau = -20; log_nu = -5; log_f = -2
        b := {N} * exp(log_tau + log_f * piecewise(1, time >= {BEGIN} && time < {END}, 0))
        u' = -b * exp(v)
        v' = b * exp(u) - exp(log_nu)
    """
    # Compiling takes about a minute, so the result is kept.
    folder = Path("outputs", f"amici-{amici.__version__}-{zlib.crc32(equations.encode()):x}").resolve()
    if not any(folder.glob("lockdown/*.so")):
        antimony2amici(equations, model_name="lockdown", output_dir=folder, observation_model=[])
    return amici.import_model_module("lockdown", folder).get_model()


def with_amici(tolerance: float) -> Linearise:
    """CVODES with forward sensitivities, by Adams' method, as the model is not stiff."""
    from amici.sim import sundials

    model = _compiled_amici()
    model.set_timepoints(TIMES)
    assert model.get_free_parameter_ids() == ("log_tau", "log_nu", "log_f")
    solver = model.create_solver()
    solver.set_sensitivity_order(sundials.SensitivityOrder.first)
    solver.set_sensitivity_method(sundials.SensitivityMethod.forward)
    solver.set_linear_multistep_method(sundials.LinearMultistepMethod.adams)
    solver.set_non_linear_solver_iteration(sundials.NonlinearSolverIteration.fixedpoint)
    solver.set_linear_solver(sundials.LinearSolver.dense)
    solver.set_stability_limit_flag(False)  # CVODES allows it only with BDF.
    solver.set_relative_tolerance(0.0)
    solver.set_absolute_tolerance(tolerance)

    def linearise(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        model.set_free_parameters(z.tolist())
        solution = sundials.run_simulation(model, solver)
        infected = N * np.exp(solution.x[:, 1])
        return infected, infected * solution.sx[:, :, 1].T

    return linearise
