"""The parts of `GaussianProcessRegressor`: covariances, likelihoods, searches and posteriors."""
