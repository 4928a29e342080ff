"""Pictures of solves. They need matplotlib, which the ``plot`` extra installs.

Each function draws on ``ax``, or on a new figure, and returns the axes.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from jqn._errors.hesse import Errors
from jqn._errors.profiles import limits as profile_limits
from jqn._errors.profiles import rises
from jqn._external.differences import jacobian
from jqn._loop import Result
from jqn._loop.trace import Trace
from jqn._problem.objective import as_tuple

__all__ = ["convergence", "fit", "path", "performance_profile", "profiles"]

_GRID, _LEVELS = 200, 16
_STYLES = ("-", "--", "-.", ":")  # so that curves differ in print too

Solves = Result | Trace | Sequence[Result | Trace] | Mapping[str, Result | Trace]


def convergence(
    solves: Solves, measure: Literal["optimality", "fun", "step"] = "optimality", *, ax: Any = None
) -> Any:
    """Plot a measure against the iteration, on a logarithmic axis unless it goes below zero.

    Args:
        solves: A result of a solve with ``trace=True``, a list of them, or a dict by label. A batch
            draws a thin curve for each member.

    >>> import jqn
    >>> result = jqn.lbfgs.run(lambda x: (x - 1) ** 4, 3.0, trace=True, maxiter=50)
    >>> jqn.plot.convergence({"L-BFGS": result}).get_yscale()
    'log'
    """
    if measure not in ("optimality", "fun", "step"):
        raise ValueError(f'measure must be "optimality", "fun" or "step", not {measure!r}.')
    traces, ax, lowest = _traces(solves, "True"), _axes(ax), np.inf
    for index, (label, trace) in enumerate(traces):
        values = np.asarray(getattr(trace, measure), float)
        rows = values.reshape(-1, values.shape[-1]).copy()
        if measure == "step":
            rows[:, 0] = np.nan  # None leads to the start.
        lines = ax.plot(rows.T, **_style(index, len(rows)))
        lines[0].set_label(label)
        lowest = min(lowest, np.min(rows, initial=np.inf, where=~np.isnan(rows)))
    if lowest >= 0:
        ax.set_yscale("log", nonpositive="clip")  # An exact zero dives off the bottom.
    ax.xaxis.get_major_locator().set_params(integer=True)
    return _finished(ax, "iteration", measure)


def path(
    fun: Callable[..., Any],
    solves: Solves,
    args: tuple[Any, ...] = (),
    *,
    limits: tuple[tuple[float, float], tuple[float, float]] | None = None,
    ax: Any = None,
) -> Any:
    """Plot iterates over the contours of a function of two unknowns. A star marks each end.

    Args:
        solves: As for `convergence`, from solves with ``trace="x"``.
        limits: ``((left, right), (bottom, top))``. By default they frame the paths.

    >>> import jqn
    >>> def fun(x):
    ...     return x[0] ** 2 + 5 * x[1] ** 2
    >>> ax = jqn.plot.path(fun, jqn.lbfgs.run(fun, [2.0, 1.0], trace="x", maxiter=20))
    >>> ax.lines[0].get_xydata()[0].tolist()
    [2.0, 1.0]
    """
    traces = _traces(solves, '"x"')
    paths = [_points(trace) for _, trace in traces]
    if limits is None:
        seen = np.concatenate([points.reshape(-1, 2) for points in paths])
        seen = seen[np.isfinite(seen).all(1)]
        margin = np.where(np.ptp(seen, 0) > 0, 0.15 * np.ptp(seen, 0), 1)
        limits = tuple(zip(seen.min(0) - margin, seen.max(0) + margin, strict=True))  # type: ignore[assignment]
    assert limits is not None
    first = traces[0][1]
    flat, unravel = ravel_pytree(jax.tree.map(lambda leaf: leaf[(0,) * first.fun.ndim], first.x))
    grid = np.stack(np.meshgrid(*(np.linspace(*side, _GRID) for side in limits)), -1)
    evaluate = jax.jit(
        jax.vmap(lambda point: jax.tree.leaves(fun(unravel(point), *as_tuple(args)))[0])
    )
    values = np.asarray(evaluate(grid.reshape(-1, 2).astype(flat.dtype)), float)
    if values.shape != (_GRID**2,):
        raise ValueError("fun must return a scalar. For residuals, give their sum of squares.")
    values = np.ma.masked_invalid(values.reshape(_GRID, _GRID))
    # Levels by area, closer near the bottom, show a valley of any steepness.
    levels = np.unique(np.quantile(values.compressed(), np.linspace(0, 1, _LEVELS + 2)[1:-1] ** 2))

    ax = _axes(ax)
    ax.contour(
        grid[..., 0], grid[..., 1], values, levels, colors="0.75", linewidths=0.7, linestyles="-"
    )
    for index, ((label, _), points) in enumerate(zip(traces, paths, strict=True)):
        style = _style(index, len(points))
        lines = ax.plot(points[..., 0].T, points[..., 1].T, marker=".", markersize=4, **style)
        lines[0].set_label(label)
        ends = points[np.arange(len(points)), np.isfinite(points).all(-1).sum(1) - 1]
        ax.scatter(
            *ends.T, 110, style["color"], marker="*", edgecolors="black", linewidths=0.5, zorder=3
        )
    ax.set(xlim=limits[0], ylim=limits[1])
    return _finished(ax, "x[0]", "x[1]")


def performance_profile(costs: Mapping[str, Sequence[float]], *, ax: Any = None) -> Any:
    """Plot, against τ, the share of problems that each solver solves within τ times the least cost.

    See Dolan and Moré (2002), "Benchmarking optimization software with performance profiles".

    Args:
        costs: For each solver, a positive cost for each problem; NaN or infinite where it failed.

    >>> import jqn
    >>> ax = jqn.plot.performance_profile({"a": [1, 4], "b": [2, float("inf")]})
    >>> float(ax.lines[1].get_ydata()[-1])
    0.5
    """
    if len({len(row) for row in costs.values()}) != 1:
        raise ValueError(
            "costs must hold, for each solver, one cost for each of the same problems."
        )
    table = np.array(list(costs.values()), float)
    if table.size == 0 or (table <= 0).any():
        raise ValueError("Each cost must be above 0; NaN or infinite for a failure.")
    table[np.isnan(table)] = np.inf
    least = table.min(0)
    ratios = table / np.where(np.isfinite(least), least, 1)
    factors = np.unique(np.append(ratios[np.isfinite(ratios)], 1))
    factors = np.append(factors, max(2, 1.25 * factors[-1]))
    ax = _axes(ax)
    for index, (label, row) in enumerate(zip(costs, ratios, strict=True)):
        shares = np.mean(row[None] <= factors[:, None], 1)
        ax.step(factors, shares, where="post", label=label, **_style(index, 1))
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(1, factors[-1]), ylim=(0, 1.02))
    return _finished(ax, "cost, in multiples of the least", "share of problems solved")


def fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    parameters: Any,
    covariance: Any = None,
    sigma: Any = None,
    *,
    ax: Any = None,
) -> Any:
    """Plot data with a fitted curve and its band of one standard deviation, over the residuals.

    The arguments are those and the results of `jqn.optimize.curve_fit`, for one variable x. The
    band is √(gᵀ·covariance·g), for the curve's gradient g by its parameters. ``ax`` is a pair.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> def line(x, slope):
    ...     return slope * x
    >>> x, y = jnp.arange(4), jnp.array([0.1, 0.9, 2.2, 2.9])
    >>> curve, residuals = jqn.plot.fit(line, x, y, *jqn.optimize.curve_fit(line, x, y))
    >>> residuals.get_ylabel()
    'residual'
    """
    x, y = (np.ma.filled(np.ma.array(data, float), np.nan) for data in (xdata, ydata))
    if x.ndim != 1 or x.shape != y.shape:
        raise ValueError(f"fit needs vectors of one length, not of shapes {x.shape} and {y.shape}.")
    p, grid = np.asarray(parameters, float), np.linspace(np.nanmin(x), np.nanmax(x), 2 * _GRID)
    if sigma is not None:
        sigma = np.sqrt(np.diag(sigma)) if np.ndim(sigma) == 2 else np.asarray(sigma) + 0 * x

    def curve(p: np.ndarray, at: np.ndarray = grid) -> np.ndarray:
        return np.asarray(f(at, *p), float) + 0 * at

    top, bottom = _panels(2, 1, (6.4, 4.8), sharex=True, height_ratios=(3, 1)) if ax is None else ax
    points = {"fmt": "o", "color": "0.2", "markersize": 3, "elinewidth": 0.8}
    top.errorbar(x, y, sigma, label="data", **points)
    top.plot(grid, curve(p), color="C0", label="fit", zorder=3)
    if covariance is not None and np.all(np.isfinite(covariance)):
        # The band takes differences, which serve a NumPy model too.
        eps = float(np.finfo(np.result_type(np.asarray(f(grid, *p)), np.float32)).eps)
        slopes = jacobian(curve, p, curve(p), (p - np.inf, p + np.inf), eps)
        band = np.sqrt(np.einsum("ij,jk,ik->i", slopes, covariance, slopes))
        top.fill_between(grid, curve(p) - band, curve(p) + band, alpha=0.3, label="±1σ")
    bottom.axhline(0, color="C0")
    bottom.errorbar(x, (y - curve(p, x)) / (1 if sigma is None else sigma), **points)
    return _finished(top, "", "y"), _finished(
        bottom, "x", "residual" if sigma is None else "residual / σ"
    )


def profiles(errors: Errors, names: Sequence[str] | None = None, *, ax: Any = None) -> Any:
    """Plot each parameter's profile likelihood out to 2.5σ, beside the parabola of its Hessian.

    The shaded range is the interval of 1σ. ``ax`` has one axes for each parameter.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> def fun(rate):
    ...     return rate - 9 * jnp.log(rate)
    >>> errors = jqn.errors(fun, jqn.lbfgs.run(fun, 5.0))
    >>> jqn.plot.profiles(errors, ["rate"])[0].get_xlabel()
    'rate'
    """
    if errors.success.ndim or not errors.success:
        raise ValueError(f"profiles needs the errors of one fit that has succeeded. {errors!r}")
    x, widths = np.asarray(errors._likelihood.x), np.asarray(errors._likelihood.widths)
    inner, outer = (np.asarray(errors._for_each(profile_limits, x.dtype.type(s))) for s in (1, 2.5))
    outer = np.where(np.isfinite(outer), outer, x + np.array([[-5], [5]]) * widths)
    positions = np.linspace(outer[0], outer[1], 41, axis=1).astype(x.dtype)
    heights, columns = np.asarray(errors._for_each(rises, positions)), min(x.size, 3)
    rows = -(-x.size // columns)
    panels = (
        _panels(rows, columns, (3 * columns, 2.6 * rows), sharey=True)
        if ax is None
        else np.ravel(ax)
    )
    for index, (panel, at) in enumerate(zip(panels, positions, strict=False)):
        panel.plot(at, heights[index], label="profile")
        if errors.covariance[index, index] > 0:
            panel.plot(at, ((at - x[index]) / widths[index]) ** 2, "--", label="Hessian")
        panel.axvspan(*np.clip(inner[:, index], at[0], at[-1]), color="0.9")
        panel.set(xlabel=names[index] if names else f"x[{index}]", ylim=(0, 6.5))
        panel.set_ylabel("rise / up" if index % columns == 0 else "")
    panels[0].legend()
    for unused in panels[x.size :] if ax is None else ():
        unused.remove()
    return panels[: x.size]


def _traces(solves: Solves, needed: str) -> list[tuple[str | None, Any]]:
    if isinstance(solves, Result | Trace):
        solves = [solves]
    labelled = solves.items() if isinstance(solves, Mapping) else ((None, each) for each in solves)
    traces = [(label, getattr(each, "trace", each)) for label, each in labelled]
    if not traces or not all(
        isinstance(t, Trace) and (needed == "True" or t.x is not None) for _, t in traces
    ):
        raise ValueError(f"Give the results of solves that ran with trace={needed}.")
    return traces


def _points(trace: Trace) -> np.ndarray:
    """By member, iteration and unknown."""
    leaves = [np.reshape(leaf, (trace.fun.size, -1)) for leaf in jax.tree.leaves(trace.x)]
    points = np.concatenate(leaves, 1)
    if points.shape[1] != 2 or np.iscomplexobj(points):
        raise ValueError(f"path needs two real unknowns, and this x has {points.shape[1]}.")
    return points.reshape(-1, trace.fun.shape[-1], 2).astype(float)


def _axes(ax: Any) -> Any:
    return _panels(1, 1, (6.4, 4))[0] if ax is None else ax


def _panels(rows: int, columns: int, size: tuple[float, float], **options: Any) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("jqn.plot needs matplotlib: pip install matplotlib") from None
    return np.ravel(
        pyplot.subplots(rows, columns, figsize=size, layout="constrained", **options)[1]
    )


def _style(index: int, members: int) -> dict[str, Any]:
    style = {"color": f"C{index}", "linestyle": _STYLES[index % len(_STYLES)]}
    return style | ({"linewidth": 0.7, "alpha": 0.5} if members > 1 else {})


def _finished(ax: Any, horizontal: str, vertical: str) -> Any:
    ax.set(xlabel=horizontal, ylabel=vertical)
    if ax.get_legend_handles_labels()[1]:
        ax.legend()
    return ax
