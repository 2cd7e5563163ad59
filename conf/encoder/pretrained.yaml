enabled: true # a frozen pretrained backbone makes the features
name: auto # a Hugging Face or timm name, or a folder; auto: facebook/dinov2-small, or for texts all-MiniLM-L6-v2
revision: null # a commit or tag at Hugging Face; null: the latest
size: null # images are scaled to this many pixels a side; null: the model's own size
batch_size: 32 # images, frames or texts that it encodes at once
prompt: null # put before each text, as "encoder.prompt='query: '" for e5; null: the model's default prompt, if it has one
