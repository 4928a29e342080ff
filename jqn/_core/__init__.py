"""What every solver shares: the problem, the driver, stopping, results, derivatives."""
