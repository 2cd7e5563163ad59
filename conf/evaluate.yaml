defaults:
  - command
  - read: detect
  - _self_

model_dir: null # given as model=DIR, a saved model's folder, or as 'model=[DIR,DIR]' to compare each with the first
input: null # a labelled table, a table of image or video paths, a folder of class folders, or an EchoNet root
target: null # the column of labels; null for class folders, and for the EF of an EchoNet root
group: null # the column that says whose each row is, such as a patient; the intervals resample whole groups
by: [] # columns whose values make subgroups, such as [sex,site]
per_group: null # mean or max: one score for each group, from its rows' risks
weight: null # a column that says how much each row counts
output: evaluation # the folder for metrics.csv, metrics.tex and report.html
image_column: path # for a table of image or video paths
skip_bad_files: false # true: images and videos that cannot be read are left out
prevalence: null # of the positive class, for the risks; null: as in training
threshold: null # the positive class is predicted where score_balanced is above this; null: the model's own
ef_threshold: null # for an EchoNet root, an EF below this is low; null: as in the model's job, else 40
f_beta: null # the beta of the metric f_beta; null: as in the model's job, else 2
resamples: 1000 # how often the groups are drawn anew, for the intervals
seed: 0 # of those draws

hydra:
  job:
    name: evaluate
  output_subdir: null
  run:
    dir: .
  help:
    header: Score saved models on labelled data, with 95% intervals, subgroups and a report.
    footer: "Example: bclightning evaluate model=RUN/models/bc input=new.csv target=outcome group=patient 'by=[sex]'"
