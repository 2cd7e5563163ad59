enabled: true
weights: null # null: random; else a file, or a Hugging Face name such as timm/resnet18.a1_in1k
max_epochs: 8 # 0 uses the weights as they are
method: weighted # or raw; the encoder sees real images only
batch_size: 32
lr: 0.0003
weight_decay: 0.01
precision: auto # auto: bf16-mixed where the hardware has it, else 32-true
