defaults:
  - command
  - read: detect
  - _self_

model_dir: null # given as model=DIR: a saved model's folder, such as RUN/models/bc
input: null # a table, a folder of images or videos, or an EchoNet root
output: predictions.csv # the CSV file to write
id: null # the column that names each row; null: the identifier columns seen in training, else the row number
image_column: path # for a table of image or video paths
skip_bad_files: false # true: images and videos that cannot be read get empty scores
prevalence: null # of the positive class, for `probability`; null: as in training
threshold: null # the positive class is predicted where score_balanced is above this; null: the model's own

hydra:
  job:
    name: predict
  output_subdir: null
  run:
    dir: .
  help:
    header: Score a table, images or videos with a saved model.
    footer: "Example: bclightning predict model=RUN/models/bc input=new.csv output=scores.csv"
