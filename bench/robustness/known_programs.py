"""Seeded quadratic programs whose outcome is known, in units that a user might have chosen.

Each is built around a point and multipliers that meet the KKT conditions, or around a certificate.
This counts the outcomes of jqn.qp at default options that are right, and the claims that are false:

    python -m bench.robustness.known_programs [--count 300] [--size 8]
"""

import argparse
from typing import Any, NamedTuple

import jax
import numpy as np

import jqn
from jqn import Status

KINDS = ("definite", "singular", "linear", "degenerate", "infeasible", "unbounded")
FAMILIES = ("plain", "sparse", "narrow valleys", "mixed units", "offsets", "huge bounds")
# Of the value, in natural units, where it is of the order of 1; as in `honesty.py`.
_TOLERANCES = {"float32": 1e-4, "float64": 1e-8}


class Known(NamedTuple):
    P: Any
    q: Any
    G: Any
    h: Any
    A: Any
    b: Any
    lower: Any
    upper: Any
    solution: Any
    gradient: Any  # of the objective there
    row_units: Any  # of G, and then of A
    units: Any  # of x
    factor: Any  # of the objective

    def solve(self, **options: Any) -> jqn.Result:
        constraints = {"G": self.G, "h": self.h, "A": self.A, "b": self.b}
        return jqn.qp.run(self.P, self.q, bounds=(self.lower, self.upper), **constraints, **options)


def draw(kind: str, family: str, dtype: str, count: int, n: int = 8, seed: int = 0) -> Known:
    """A batch, each with n unknowns, 3n/2 inequalities and n/4 equalities."""
    random = np.random.default_rng([seed, KINDS.index(kind), FAMILIES.index(family), n])
    programs = [_draw_one(random, kind, family, dtype == "float32", n) for _ in range(count)]
    return jax.tree.map(lambda *leaves: np.stack(leaves).astype(dtype), *programs)


def judge(kind: str, programs: Known, x: Any, status: Any) -> tuple[np.ndarray, np.ndarray]:
    """Which outcomes are right, and which are false claims. This is in float64."""
    status, dtype = np.asarray(status), programs.q.dtype
    is_success = (status >= Status.CONVERGED_GTOL) & (status <= Status.CONVERGED_PRECISION)
    claims = is_success | (status == Status.INFEASIBLE) | (status == Status.UNBOUNDED)
    known, x = Known(*(np.asarray(a, float) for a in programs)), np.asarray(x, float)
    # The data were rounded, which changes the program. Ten times that much is allowed.
    blur = 10 * np.finfo(dtype).eps * (abs(known.solution) + known.units)
    slopes = np.matvec(abs(known.P), blur)
    if kind in ("infeasible", "unbounded"):
        is_right = status == Status[kind.upper()]
        return is_right, claims & ~is_right
    rows, error = np.concatenate([known.G, known.A], 1), x - known.solution
    excess = np.matvec(rows, x) - np.concatenate([known.h, known.b], 1)
    excess[:, known.h.shape[1] :] = abs(excess[:, known.h.shape[1] :])
    allowed = np.vecdot(abs(known.gradient) + slopes, blur)
    allowed += np.vecdot(slopes, abs(error)) / x.shape[1]
    allowed += np.sum((slopes * known.units) ** 2, axis=1) / known.factor
    rise = np.vecdot(known.gradient + np.matvec(known.P, error) / 2, error)
    tolerance = _TOLERANCES[dtype.name]
    is_right = is_success & (rise <= tolerance * known.factor + x.shape[1] * allowed)
    is_right &= np.all(excess <= tolerance * known.row_units + np.matvec(abs(rows), blur), axis=1)
    is_right &= np.all((known.lower <= x) & (x <= known.upper), axis=1)
    return is_right, claims & ~is_right


def _draw_one(
    random: np.random.Generator, kind: str, family: str, is_single: bool, n: int
) -> Known:
    m, p, x = 3 * n // 2, max(2, n // 4), random.normal(size=n)
    rows, roots = random.normal(size=(m + p, n)), random.normal(size=(n, n))
    if family == "sparse":
        rows *= random.random(rows.shape) < 3 / n
    steepest = 10 ** random.uniform(1, 2.5 if is_single else 6) if family == "narrow valleys" else 3
    roots = steepest ** np.linspace(0, 1, n)[:, None] * np.linalg.qr(roots)[0]
    rank = {"definite": n, "singular": n // 2, "linear": 0}.get(kind, random.integers(n))
    roots = roots[random.permutation(n)[:rank]]
    # A degenerate program has more active constraints than unknowns, and some with no multiplier.
    share = 0.6 if kind == "degenerate" else 0.15
    is_active = random.random(m + 2 * n) < share
    z = is_active * random.uniform(0.1, 1, m + 2 * n) * (random.random(m + 2 * n) > share / 2)
    slacks = np.where(is_active, 0, random.uniform(0.1, 2, m + 2 * n))
    is_absent = ~is_active & (random.random(m + 2 * n) < 0.4)
    slacks[is_absent] = 10 ** random.uniform(6, 20) if family == "huge bounds" else np.inf
    y = random.normal(size=p)
    if kind == "degenerate":
        rows[-1], rows[0], slacks[0], z[0] = 2 * rows[-2], rows[1], slacks[1], z[1]
    if kind == "infeasible":  # A positive combination of some rows reads 0 ≤ a negative number.
        weights = random.uniform(0.5, 2, 3)
        rows[3], slacks[:4] = -weights @ rows[:3], (0, 0, 0, -(10 ** random.uniform(-1, 0.5)))
    gradient = -z[:m] @ rows[:m] - y @ rows[m:] + z[m : m + n] - z[m + n :]
    if kind == "unbounded":  # The first two variables can grow together, which is exact in floats.
        rows[:, 1], roots[:, 1] = -rows[:, 0] - (np.arange(m + p) < m // 2), -roots[:, 0]
        slacks[m + n : m + n + 2] = np.inf
    if family == "offsets":
        x += 10 ** random.uniform(1, 3 if is_single else 8, n) * random.choice([-1, 1], n)
    if kind == "unbounded":
        # q is rounded, so its slope along the ray gets at least half the digits of its terms.
        terms = abs(roots[:, 0] @ roots) @ abs(x) * np.finfo("f4" if is_single else "f8").eps ** 0.5
        gradient[1] = -gradient[0] - max(random.uniform(0.1, 1), terms)

    def units(size: Any) -> Any:
        most = (23 if is_single else 30) * (family == "mixed units")
        return 2.0 ** random.integers(-most, most + 1, size)

    u, row_units, factor, P = units(n), units(m + p), units(()), roots.T @ roots
    limits, scaled = row_units * (rows @ x), row_units[:, None] * rows / u
    return Known(
        P=factor * P / u / u[:, None],
        q=factor * (gradient - P @ x) / u,
        G=scaled[:m],
        h=limits[:m] + row_units[:m] * slacks[:m],
        A=scaled[m:],
        b=limits[m:],
        lower=u * (x - slacks[m : m + n]),
        upper=u * (x + slacks[m + n :]),
        solution=u * x,
        gradient=factor * gradient / u,
        row_units=row_units,
        units=u,
        factor=factor,
    )


@jax.jit
@jax.vmap
def solve(known: Known) -> tuple[Any, Any]:
    """The solutions and statuses of a batch."""
    result = known.solve()
    return result.x, result.status


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=300, help="programs in each cell")
    parser.add_argument("--size", type=int, default=8, help="unknowns")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("Each cell gives the false claims, and the share that is right.\n")
    print("| kind | precision | " + " | ".join(FAMILIES) + " |\n" + "| --- " * 8 + "|")
    for dtype in _TOLERANCES:
        for kind in KINDS:
            batches = (
                draw(kind, family, dtype, options.count, options.size) for family in FAMILIES
            )
            outcomes = (judge(kind, programs, *solve(programs)) for programs in batches)
            cells = (f"{is_false.sum()}, {is_right.mean():.1%}" for is_right, is_false in outcomes)
            print(f"| {kind} | {dtype} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
