enabled: true # a backbone makes the features
finetune: true # each method trains a backbone of its own
name: auto # a Hugging Face or timm name, a folder, or torchvision/r2plus1d_18; auto: timm/resnet18.a1_in1k, or for texts all-MiniLM-L6-v2
revision: null # a commit or tag at Hugging Face; null: the latest
size: null # images are scaled to this many pixels a side; null: the model's own size, but 112 for frames and for your own network
prompt: null # put before each text; null: the model's default prompt, if it has one
network: null # your own backbone, as +encoder.network._target_=my_package.MyNetwork, with its arguments beside it
weights: null # null: the model's pretrained ones; random; or a file, for torchvision's networks and your own
lr: auto # the backbone's; auto: optimizer.lr if that is set, else from the size of its weights
warmup: 0.1 # the share of the steps in which the learning rates rise, before they fall along a cosine
patience: auto # stop after this many epochs without a better validation loss; auto: a third of them, at least 4; null: never
workers: auto # processes that decode files for each device; auto: 1 to 8, by the number of cores
augment: auto # transforms of training images; choose with augment=; auto: shifts and zooms of 5%, and turns of 5 degrees
