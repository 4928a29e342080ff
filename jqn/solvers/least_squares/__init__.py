"""Methods that fit residuals."""
