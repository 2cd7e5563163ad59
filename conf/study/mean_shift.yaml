_target_: bclightning.studies.mean_shift.MeanShift
replicates: 100 # of each setting
