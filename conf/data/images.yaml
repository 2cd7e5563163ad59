_target_: bclightning.data.images.load_images # the function that loads the data
path: null # a folder of class folders, or a table of image or video paths
target: null # in a table: the column to predict
image_column: path # in a table: the paths, absolute or relative to the table
group: null # in a table: a column whose values each stay within one part of the split
split: null # in a table: a column that says train, val or test
time: null # in a table: a column of dates or numbers; the latest rows are tested
weight: null # in a table: a column that says how much each row counts
size: 112 # images are scaled to this many pixels a side; a pretrained encoder has encoder.size
skip_bad_images: false # go on without the files that cannot be read
frames: null # for videos: the frames in a clip
stride: 1 # a clip takes every stride-th frame
clips: 4 # the most clips of one video whose scores are averaged
