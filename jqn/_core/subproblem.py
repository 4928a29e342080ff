"""The caller's objective plus terms of a method's own, for a solve within one of its turns."""

from typing import cast

import numpy as np
from jax import Array

from jqn._core.problem import Point, Problem
from jqn._core.pytree import record


@record
class Subproblem:
    """It stands in for a `Problem`. Each of its points holds the caller's point there as aux."""

    whole: Problem

    @property
    def eps(self) -> float:
        return self.whole.eps

    @property
    def value_dtype(self) -> np.dtype:
        return self.whole.value_dtype

    def as_problem(self) -> Problem:
        return cast(Problem, self)

    @staticmethod
    def holding(point: Point, value: Array, grad: Array) -> Point:
        return Point(point.x, value, grad, point._replace(x=cast(Array, None)))

    @staticmethod
    def held(point: Point) -> Point:
        inside: Point = point.aux
        return inside._replace(x=point.x)
