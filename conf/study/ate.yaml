_target_: bclightning.studies.ate.AverageEffect
replicates: 100
