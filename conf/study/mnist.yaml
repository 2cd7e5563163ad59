_target_: bclightning.studies.mnist.Mnist
replicates: 20 # the paper gives no count
root: ${data.root}
cache_dir: ${cache_dir}
