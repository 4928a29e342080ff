"""Time 10,000 small quadratic programs and their gradients beside their peers, in float64.

    python -m bench.speed.quadratic [control] [constrained_control] [portfolios]

Each solver gets the loosest tolerance that brings 99% of the solutions within 1e-6 of PIQP's most
accurate ones. For the gradients, that is within 1e-3 of those of the active set, found in NumPy.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import piqp
import qpax
from jax import Array

import jqn
from bench.tools.contest import Contest, Entrant, at_equal_accuracy, main

_COUNT, _SAMPLE = 10_000, 100  # jaxopt solves only the sample, and its time is scaled up
_SAME, _SAME_GRADIENT, _SHARE = 1e-6, 1e-3, 0.99
_TOLERANCES = np.geomspace(1e-4, 1e-13, 10)


class Program(NamedTuple):
    P: Any
    q: Any
    G: Any
    h: Any
    A: Any
    b: Any
    lower: Any
    upper: Any

    def with_bounds_as_rows(self, xp: Any = jnp) -> tuple[Any, Any]:
        identity = xp.eye(self.q.size)
        rows, limits = [self.G, -identity, identity], [self.h, -self.lower, self.upper]
        return xp.concatenate(rows), xp.concatenate(limits)


Build = Callable[[Any], Program]  # from one member's data


def _cart(has_speed_limit: bool) -> tuple[Build, np.ndarray]:
    """A point in the plane, steered for ten steps with a limited force: 20 unknowns."""
    steps, dt, random = 10, 0.2, np.random.default_rng(0)
    dynamics = np.kron([[1, dt], [0, 1]], np.eye(2))
    control = np.kron([[dt**2 / 2], [dt]], np.eye(2))
    powers = [np.linalg.matrix_power(dynamics, k) for k in range(steps + 1)]
    free = np.concatenate(powers[1:])
    forced = np.block(
        [[(k >= j) * powers[abs(k - j)] @ control for j in range(steps)] for k in range(steps)]
    )
    weighted = forced.T * np.tile([1, 1, 0.1, 0.1], steps)
    P, n = weighted @ forced + 0.02 * np.eye(2 * steps), 2 * steps
    is_speed = (np.arange(4 * steps) % 4 >= 2) & has_speed_limit
    G, drift = (np.concatenate([a[is_speed], -a[is_speed]]) for a in (forced, free))

    def build(state: Any) -> Program:
        q, h = weighted @ free @ state, 1 - drift @ state
        return Program(P, q, G, h, np.zeros((0, n)), np.zeros(0), -np.ones(n), np.ones(n))

    return build, random.uniform(-1, 1, (_COUNT, 4)) * [3, 3, 0.9, 0.9]


def control() -> Iterator[Contest]:
    return _contests("control, n = 20 with bounds", *_cart(False))


def constrained_control() -> Iterator[Contest]:
    return _contests("control, n = 20 with bounds and 40 inequalities", *_cart(True))


def portfolios() -> Iterator[Contest]:
    """Each has its own covariance and returns. No asset may be short, or over a quarter."""
    n, random = 20, np.random.default_rng(0)
    loadings = random.normal(size=(_COUNT, n, 4))
    risks = loadings @ loadings.mT + np.eye(n) * random.uniform(0.5, 2, (_COUNT, n, 1))

    def build(data: Any) -> Program:
        budget, none = (np.ones((1, n)), np.ones(1)), (np.zeros((0, n)), np.zeros(0))
        return Program(data[0], -data[1], *none, *budget, np.zeros(n), np.full(n, 0.25))

    return _contests("portfolios, n = 20", build, (risks, 0.3 * random.normal(size=(_COUNT, n))))


def _by_jqn(p: Program, tolerance: Any) -> Array:
    return jqn.qp.run(p.P, p.q, G=p.G, h=p.h, A=p.A, b=p.b, bounds=(p.lower, p.upper)).x


def _by_qpax(p: Program, tolerance: Any) -> Array:
    rows = p.with_bounds_as_rows()
    options = {"solver_tol": tolerance, "target_kappa": tolerance}
    return qpax.solve_qp_primal(*map(jnp.asarray, (p.P, p.q, p.A, p.b)), *rows, **options)


def _by_jaxopt(p: Program, tolerance: Any) -> Array:
    rows = jnp.concatenate([p.A, p.G, jnp.eye(p.q.size)])
    lower = jnp.concatenate([p.b, jnp.full_like(p.h, -jnp.inf), p.lower])
    options = {"eq_qp_solve": "lu", "check_primal_dual_infeasability": False}
    limits = lower, jnp.concatenate([p.b, p.h, p.upper])
    solver = jaxopt.BoxOSQP(tol=tolerance, **options)
    found = solver.run(params_obj=(jnp.asarray(p.P), p.q), params_eq=rows, params_ineq=limits)
    return found.params.primal[0]


def _by_piqp(programs: list[Program], tolerance: float) -> np.ndarray:
    """One solver is set up, and only the data that differ are updated."""
    solver, first, solutions = piqp.DenseSolver(), programs[0], []
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tolerance
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 0
    P, A, G = map(np.asfortranarray, (first.P, first.A, first.G))
    solver.setup(P, first.q, A, first.b, G, None, first.h, first.lower, first.upper)
    for p in programs:
        solver.update(P=None if p.P is first.P else p.P.T, c=p.q, h_u=p.h if p.h.size else None)
        solver.solve()
        solutions.append(solver.result.x.copy())
    return np.array(solutions)


def _exact_gradient(p: Program, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of weights·x by q."""
    rows, limits = p.with_bounds_as_rows(np)
    active = np.concatenate([p.A, rows[limits - rows @ x < 1e-8]])
    matrix = np.block([[p.P, active.T], [active, np.zeros((len(active),) * 2)]])
    return -np.linalg.lstsq(matrix, np.pad(weights, (0, len(active))))[0][: x.size]


def _contests(title: str, build: Build, data: Any) -> Iterator[Contest]:
    programs = [build(jax.tree.map(lambda a, i=i: a[i], data)) for i in range(_COUNT)]
    solutions = _by_piqp(programs, 1e-13)
    weights = np.linspace(-1, 2, solutions.shape[1])
    gradients = np.array(list(map(_exact_gradient, programs, solutions, [weights] * _COUNT)))

    def solution(solve: Any, tolerance: Array, member: Any) -> Array:
        return solve(build(member), tolerance)

    def gradient(solve: Any, tolerance: Array, member: Any) -> Array:
        p = build(member)
        return jax.grad(lambda q: weights @ solve(p._replace(q=q), tolerance))(p.q)

    for task, truth, same in ((solution, solutions, _SAME), (gradient, gradients, _SAME_GRADIENT)):

        def share(found: Any, truth: np.ndarray = truth, same: float = same) -> float:
            errors = abs(found - truth[: len(found)]).max(1)
            return float(np.mean(errors <= same * max(1.0, float(abs(truth).max()))))

        def is_accurate(found: Any, share: Any = share) -> bool:
            return bool(share(found) >= _SHARE)

        ours, by_qpax, by_jaxopt = (
            functools.partial(task, f) for f in (_by_jqn, _by_qpax, _by_jaxopt)
        )
        entrants = at_equal_accuracy(
            {"jqn": ours}, {"qpax": by_qpax}, data, _TOLERANCES, is_accurate
        )
        sample = jax.tree.map(lambda a: a[:_SAMPLE], data)
        slow = at_equal_accuracy({}, {"jaxopt": by_jaxopt}, sample, _TOLERANCES[:6], is_accurate)
        entrants |= {name: e._replace(share=_SAMPLE / _COUNT) for name, e in slow.items()}
        if task is solution:
            loops = (functools.partial(_by_piqp, programs, t) for t in _TOLERANCES)
            entrants["PIQP in a loop"] = Entrant(next(f for f in loops if is_accurate(f())))
        yield Contest(f"{title}: {task.__name__}s", entrants, "share right", share, is_batch=True)


if __name__ == "__main__":
    main(__doc__, {f.__name__: f for f in (control, constrained_control, portfolios)})
