_target_: bclightning.generators.Perturbed
scale: 0.5 # in standard deviations of each column
