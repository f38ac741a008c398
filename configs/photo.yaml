# The network of priors.Photo. Put your pictures in photos/, or override --data.train.
# To fine-tune the shipped weights: --model.start shipped --model.learning_rate 0.0005
seed_everything: 0
trainer:
  max_epochs: 72
  default_root_dir: runs/photo
model:
  network: photo
data:
  class_path: PhotoData
  init_args:
    train: [photos, "skimage:astronaut", "skimage:brick", "skimage:coffee", "skimage:gravel", "skimage:rocket"]
    test: ["skimage:chelsea", "skimage:coins"]
