_target_: bclightning.studies.ate.AverageEffect
replicates: 100 # of each setting
