_target_: bclightning.studies.nonlinear.Nonlinear
replicates: 100
