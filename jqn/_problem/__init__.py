"""What the caller gave: checked, traced, flattened and cached."""

from jqn._problem.bounds import Box
from jqn._problem.layout import Layout
from jqn._problem.objective import Args, Fun, Jac, Point, Problem
from jqn._problem.options import Common, Smooth

__all__ = ["Args", "Box", "Common", "Fun", "Jac", "Layout", "Point", "Problem", "Smooth"]
