"""Central differences in NumPy, with steps that the values of the function correct.

See Gill, Murray and Wright (1981), "Practical Optimization", section 8.6.
"""

from collections.abc import Callable

import numpy as np

# A step is at most this share of a variable that is small, since 1 may be huge in its units.
_MOST_SHARE = 1e-4
_MOST_TRIES = 4
_LEAST_CHANGE, _GOAL_CHANGE = 1e-1, 1e1  # times eps^⅔ of the terms of f, which a step must move
# The second difference, relative to f and its change, at which a step is too long; and the goal.
_MOST_BEND, _GOAL_BEND = 1e-4, 1e-8


@np.errstate(all="ignore")
def jacobian(
    function: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    value: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    eps: float,
) -> np.ndarray:
    """With the axes of the ``value``, and then one for x. ``eps`` is the error of the values.

    It takes two evaluations for each variable, and more if a step proves too long or too short.
    """
    columns = [_Column(function, x, value, bounds, i) for i in range(x.size)]
    for column, step in zip(columns, first_steps(x, eps), strict=True):
        column.shorten_from(step, eps)
    slopes = np.stack([column.slope for column in columns], -1)
    terms = abs(value) + np.nan_to_num(abs(slopes), posinf=0) @ abs(x)
    for column in columns:
        column.lengthen(eps ** (2 / 3) * terms, eps)
    slopes = np.stack([column.slope for column in columns], -1)
    # A slope that one rounding explains would only lead the solver astray.
    rises = abs(slopes) * [column.step for column in columns]
    return np.where(rises <= eps * abs(value)[..., None], 0, slopes)


def first_steps(x: np.ndarray, eps: float) -> np.ndarray:
    """The cube root balances the rounding and the truncation of a central difference."""
    root, sizes = eps ** (1 / 3), abs(x)
    steps = np.minimum(root * np.maximum(1, sizes), max(root, _MOST_SHARE) * sizes)
    return np.where(steps > np.finfo(float).tiny, steps, root)


class _Column:
    def __init__(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        x: np.ndarray,
        value: np.ndarray,
        bounds: tuple[np.ndarray, np.ndarray],
        index: int,
    ) -> None:
        self.function, self.x, self.value, self.index = function, x, value, index
        self.lower, self.upper = (side[index] for side in bounds)
        self.slope = self.change = self.bend = np.zeros_like(value)

    def _at(self, step: float) -> tuple[float, np.ndarray]:
        """The step as it is rounded, and the change of the function over it."""
        moved = self.x.copy()
        moved[self.index] = np.clip(moved[self.index] + step, self.lower, self.upper)
        return moved[self.index] - self.x[self.index], self.function(moved) - self.value

    def measure(self, step: float) -> None:
        """By a parabola. Both points go to one side if the other has a bound, or has no value."""
        above, below = self.upper - self.x[self.index], self.x[self.index] - self.lower
        self.step = step = min(step, max(above, below) / 2)
        if not step > 0:  # Equal bounds leave no room for a slope.
            return
        sides = [sign * step for sign, room in ((1, above), (-1, below)) if room >= step]
        found = [self._at(side) for side in sides]
        finite = [pair for pair in found if np.all(np.isfinite(pair[1]))]
        if len(finite) == 1 and (above if finite[0][0] > 0 else below) > 1.5 * step:
            finite.append(self._at(2 * finite[0][0]))
        (a, at_a), (b, at_b) = (finite if len(finite) == 2 else found * 2)[:2]
        curvature = 0 * at_a if a == b else (at_b / b - at_a / a) / (b - a)
        self.slope, self.bend = at_a / a - curvature * a, abs(curvature) * step * step
        self.change = np.maximum(abs(at_a), abs(at_b))

    def shorten_from(self, step: float, eps: float) -> None:
        least = eps**0.7 * abs(self.x[self.index])  # which keeps five digits of the step
        self.measure(step)
        for _ in range(_MOST_TRIES):
            bend = np.max(self.bend) / np.max(abs(self.value) + self.change)
            if not np.all(np.isfinite(self.change)):
                bend = 1
            if not (bend > max(_MOST_BEND, eps**0.25) and self.step > 2 * least):
                return
            self.measure(max(least, self.step * (max(_GOAL_BEND, eps**0.5) / bend) ** 0.5))

    def lengthen(self, noise: np.ndarray, eps: float) -> None:
        for _ in range(_MOST_TRIES):
            ratios = np.where(self.change > 0, self.change / noise, 0)
            if not (self.step > 0 and np.max(ratios) < _LEAST_CHANGE):
                return
            before = vars(self).copy()
            if not np.any(self.change) and self.step < eps:  # x may be a rounded 0.
                self.shorten_from(eps ** (1 / 3), eps)
            else:
                self.measure(self.step * min(_GOAL_CHANGE / np.max(ratios), 1e4) ** 0.75)
            # A variable with no effect here may have one far away, which is no slope.
            is_far = np.any(self.bend > np.maximum(1e4 * noise, self.change / 100))
            if is_far or not np.all(np.isfinite(self.slope)) or self.step <= before["step"]:
                vars(self).update(before)
                return
