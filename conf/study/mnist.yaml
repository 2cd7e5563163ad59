_target_: bclightning.studies.mnist.Mnist
replicates: 20 # the paper gives no count
root: ${data.root} # the folder with the IDX files
cache_dir: ${cache_dir} # where downloads are kept
