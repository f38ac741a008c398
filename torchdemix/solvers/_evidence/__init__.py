"""All components of a mixture, weighed by one marginal likelihood."""
