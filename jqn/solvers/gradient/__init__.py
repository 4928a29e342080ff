"""Methods that step along the gradient itself."""
