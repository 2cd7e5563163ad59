_target_: bclightning.studies.toy.Toy
replicates: 100 # the paper gives no count
