_target_: bclightning.data.echonet.load_echonet # the function that loads the data
root: ${oc.env:ECHONET_ROOT,null} # holds FileList.csv and Videos/; null: a drawn phantom
ef_threshold: 40 # the minority has an ejection fraction below this
split: null # Split for the official split; null: stratified, by seed
size: 112 # frames are scaled to this many pixels a side
skip_bad_videos: false # go on without the videos that cannot be read
group: null # a column of FileList.csv whose values each stay within one part of the split
frames: null # the frames in a clip; null: the first frame alone, in grey
stride: 1 # a clip takes every stride-th frame
clips: 4 # the most clips of one video whose scores are averaged
phantom: null # still or beating; null: beating if frames is set
phantom_videos: 1000 # how many videos the phantom has; null: 1000 still or 600 beating ones
