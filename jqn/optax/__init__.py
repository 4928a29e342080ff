"""jqn's methods as optax transformations. docs/optax.md has the conventions that they share."""

from jqn.optax._lbfgs import lbfgs, scale_by_lbfgs
from jqn.optax._others import lbfgsb, olbfgs, owlqn, proximal

__all__ = ["lbfgs", "lbfgsb", "olbfgs", "owlqn", "proximal", "scale_by_lbfgs"]
