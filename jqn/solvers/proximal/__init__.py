"""Methods for a function plus a penalty or a constraint that has a proximal operator."""
