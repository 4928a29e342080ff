"""Models of the Hessian, learnt from steps and gradient changes."""
