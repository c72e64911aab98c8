"""The hand-derived equations on other integrators: a SciPy loop, and heyoka in batches."""

import copy
import math
import types
from concurrent.futures import ThreadPoolExecutor

import by_hand
import numpy as np
from common import CORES
from scipy.integrate import solve_ivp

MOVING = ("longitude", "latitude", "speed", "flight_path_angle", "heading")
BATCHES = (4, 8)


def _plain(model):
    """The model's numbers without Equinox, whose attributes are slow to read."""
    return types.SimpleNamespace(
        **{k: types.SimpleNamespace(**vars(getattr(model, k))) for k in ("planet", "atmosphere")}
    )


def scipy_loop(problem, inputs, first=None, *, method="DOP853", tolerance=1e-6):
    """One `solve_ivp` a trajectory, to the last station. Rows: the states, then what is carried.

    `first` holds the first log density and score in state space; without it, states alone.
    """
    model, states = _plain(problem.dynamics), problem.dynamics.states
    names = () if first is None else tuple(first.score)
    sizes = [1e-1 * problem.dynamics.sizes[name] for name in states]
    # As in jaxuq, steps follow the error of the states alone.
    atol = [tolerance * size for size in sizes] + [1e100] * (len(names) + (first is not None))
    level, in_time = problem.stations.levels[-1], problem.stations.axis == "time"

    def ground(t, y):
        return y[0] - level

    ground.terminal = True
    rows = []
    for i in range(len(next(iter(inputs.values())))):
        s = problem.nominal | {name: float(column[i]) for name, column in inputs.items()}

        def rates(t, y, s=s):
            y = y.tolist()
            s.update(zip(states, y, strict=False))
            s["altitude"] = min(max(s["altitude"], -5e4), 1.5e5)  # trial steps can overflow exp
            if first is None:
                return list(by_hand.six_states(math, model, s, None).values())
            score = dict(zip(names, y[len(states) + 1 :], strict=True))
            x, log, score = by_hand.transport(math, model, s, score)
            return [*(x[name] for name in states), log, *score.values()]

        y = [s[name] for name in states]
        y += [] if first is None else [first.log[i], *(first.score[name][i] for name in names)]
        span, events = ((0, level), None) if in_time else ((0, 1e4), ground)
        rows.append(
            solve_ivp(rates, span, y, method, rtol=tolerance, atol=atol, events=events).y[:, -1]
        )
    return np.array(rows).T


class Heyoka:
    """The Mars equations with altitude as the independent variable, so that no event is needed.

    Settings are the fastest found: fast math, no compact mode, variables near one, and the score's
    rate as a single gradient. Which of `BATCHES` is best depends on the CPU. `carry` is "states",
    "score" or "jacobian".
    """

    def __init__(self, problem, carry, tolerance, batch=8):
        import heyoka as hy

        self.problem, self.carry, self.batch = problem, carry, batch
        self.names = (*MOVING, "ballistic_coefficient", "density_scale")
        self.units = np.array([1, 1, 1e3, 1, 1, 100, 1])
        variables = hy.make_vars(*self.names)
        s = problem.nominal | {
            n: x * float(u) for n, x, u in zip(self.names, variables, self.units, strict=True)
        }
        s["altitude"] = 1e3 * hy.time
        in_time = by_hand.six_states(hy, _plain(problem.dynamics), s, None)
        per_km = 1e3 / in_time["altitude"]
        rates = [in_time[n] * per_km / float(u) for n, u in zip(MOVING, self.units, strict=False)]
        system = list(zip(variables, rates, strict=False))
        if carry == "score":
            log, *score = hy.make_vars("log", *(f"score{i}" for i in range(7)))
            trace = 1e-6 * hy.sum([hy.diff(rate, x) for x, rate in system])
            potential = hy.sum([p * rate for p, rate in zip(score, rates, strict=False)]) + trace
            gradient = hy.diff_tensors([potential], diff_args=variables, diff_order=1).gradient
            system += [(log, -trace), *((p, -g) for p, g in zip(score, gradient, strict=True))]
        elif carry == "jacobian":
            self.columns = [self.names.index(name) for name in problem.uncertain]
            slopes = hy.diff_tensors(rates, diff_args=variables, diff_order=1).jacobian
            for k in self.columns:
                column = hy.make_vars(*(f"f{i}_{k}" for i in range(5)))
                for row, entry in zip(slopes, column, strict=True):
                    terms = [a * b for a, b in zip(row, column, strict=False)] + [1e-3 * row[k]] * (
                        k >= 5
                    )
                    system.append((entry, hy.sum(terms)))
        fixed = {name: hy.par[i] for i, name in enumerate(self.names[5:])}
        system = list(
            zip([x for x, _ in system], hy.subs([f for _, f in system], fixed), strict=True)
        )
        first = hy.taylor_adaptive_batch(
            system, np.zeros((len(system), batch)), tol=tolerance, fast_math=True
        )
        self.integrators = [copy.copy(first) for _ in range(CORES)]

    def __call__(self, inputs):
        """The landing states by name, with "log", "score" or "jacobian" as carried."""
        problem, count = self.problem, len(next(iter(inputs.values())))
        x = np.array([inputs.get(n, np.full(count, problem.nominal[n])) for n in self.names])
        y = (x / self.units[:, None])[:5]
        if self.carry == "score":
            joint, columns = problem.joint(), [inputs[name] for name in problem.uncertain]
            score = dict(zip(problem.uncertain, joint.score(columns), strict=True))
            # heyoka's error control sees every variable, so keep these small beside the states.
            rows = [
                joint.log_density(columns),
                *(score[n] * u for n, u in zip(self.names, self.units, strict=True)),
            ]
            y = np.vstack([y, 1e-6 * np.array(rows)])
        elif self.carry == "jacobian":
            y = np.vstack(
                [y, np.repeat(1e-3 * np.eye(7)[self.columns, :5].reshape(-1, 1), count, axis=1)]
            )
        parameters = (x / self.units[:, None])[5:]
        return self._read(self._fly(y, parameters))

    def _fly(self, y, parameters):
        top, batch = self.problem.nominal["altitude"] / 1e3, self.batch

        def share(worker):
            integrator = self.integrators[worker]
            state, values = integrator.state, integrator.pars
            for start in range(worker * batch, y.shape[1], CORES * batch):
                part = slice(start, start + batch)
                state[:], values[:] = y[:, part], parameters[:, part]
                integrator.set_time(top)
                integrator.propagate_until(0.0)
                y[:, part] = state

        with ThreadPoolExecutor(CORES) as pool:
            list(pool.map(share, range(CORES)))
        return y

    def _read(self, y):
        found = dict(zip(MOVING, y[:5] * self.units[:5, None], strict=True))
        if self.carry == "score":
            found |= {
                "log": 1e6 * y[5],
                "score": dict(zip(self.names, 1e6 * y[6:] / self.units[:, None], strict=True)),
            }
        elif self.carry == "jacobian":
            slopes = 1e3 * y[5:].reshape(-1, 5, y.shape[1]) * self.units[:5, None]
            found["jacobian"] = {
                name: {
                    self.names[k]: slopes[j, i] / self.units[k] for j, k in enumerate(self.columns)
                }
                for i, name in enumerate(MOVING)
            }
        return found
