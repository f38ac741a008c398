# Twelve layers for one fixed matrix on 33 x 33 blocks, from the shipped Photo weights.
# blocks_10.npy is your 109 x 1089 matrix, and photos/ your pictures.
seed_everything: 0
trainer:
  max_epochs: 4
  default_root_dir: runs/blocks
model:
  solver:
    class: ADMM
    iterations: 12
    learnable: true
    problem:
      components:
        photo: {class: priors.Photo, shape: [66, 66], learnable: true}
      operator: {class: operators.Blocks, matrix: {file: blocks_10.npy}, shape: [66, 66], block: 33}
  learning_rate: 0.02
  network_learning_rate: 0.001
data:
  class_path: ImageData
  init_args:
    train: {photo: [photos, "skimage:astronaut", "skimage:brick", "skimage:coffee", "skimage:rocket"]}
    test: {photo: ["skimage:chelsea", "skimage:coins"]}
    batch_size: 3
    validation_batches: 4
