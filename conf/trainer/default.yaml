# Arguments of lightning.Trainer.
accelerator: cpu
devices: 1
num_nodes: 1
strategy: auto
precision: 32-true
gradient_clip_val: null
gradient_clip_algorithm: null
logger: false # or csv, tensorboard
