_target_: bclightning.data.echonet.load_echonet
root: ${oc.env:ECHONET_ROOT,null} # holds FileList.csv and Videos/; null: a drawn phantom
ef_threshold: 40 # the minority has an ejection fraction below this
split: null # Split for the official split; null: stratified, by seed
size: 112 # frames are scaled to this many pixels a side
skip_bad_videos: false
phantom_videos: 1000
