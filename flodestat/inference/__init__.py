"""Covariances, bands, tests and resampling, on arrays."""
