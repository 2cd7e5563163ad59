_target_: bclightning.studies.sensitivity.Sensitivity
replicates: 200 # of each setting
