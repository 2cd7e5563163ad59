enabled: true
name: auto # a Hugging Face or timm name, or a folder; auto: facebook/dinov2-small, or for texts all-MiniLM-L6-v2
revision: null # a commit or tag at Hugging Face; null: the latest
size: null # images are scaled to this many pixels a side; null: the model's own size
batch_size: 32
