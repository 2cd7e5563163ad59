_target_: bclightning.studies.sigmoid_bernoulli.SigmoidBernoulli
replicates: 100 # of each setting
