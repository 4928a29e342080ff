"""Methods that learn the Hessian from steps and changes of the gradient."""
