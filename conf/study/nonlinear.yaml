_target_: bclightning.studies.nonlinear.Nonlinear
replicates: 100 # of each setting
