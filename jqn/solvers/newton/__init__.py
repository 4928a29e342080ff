"""Methods that use the true Hessian."""
