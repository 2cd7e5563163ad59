_target_: bclightning.generators.Gaussian
shrinkage: 0.0 # of the covariance towards its diagonal
