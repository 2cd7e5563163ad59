enabled: true # one ResNet-18 is trained, and then frozen for all methods
weights: null # null: random; else a file, or a Hugging Face name such as timm/resnet18.a1_in1k
max_epochs: 8 # 0 uses the weights as they are
method: weighted # or raw; the encoder sees real images only
batch_size: 32 # images in a step
lr: 0.0003 # AdamW's learning rate
weight_decay: 0.01 # AdamW's
precision: auto # auto: bf16-mixed where the hardware has it, but on a CPU not up to 16 pixels
