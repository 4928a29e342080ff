"""Least squares and roots: problems whose function returns residuals."""
