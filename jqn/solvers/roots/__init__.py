"""Methods that solve equations."""
