# As blocks.yaml, with the matrix learnt too. It starts as the 109 lowest cosines of a block.
seed_everything: 0
trainer:
  max_epochs: 7
  default_root_dir: runs/blocks_learnt
model:
  solver:
    class: ADMM
    iterations: 8
    learnable: true
    problem:
      components:
        photo: {class: priors.Photo, shape: [66, 66], learnable: true}
      operator: {class: operators.Blocks, matrix: 109, shape: [66, 66], block: 33, learnable: true}
  learning_rate: 0.02
  network_learning_rate: 0.001
data:
  class_path: ImageData
  init_args:
    train: {photo: [photos, "skimage:astronaut", "skimage:brick", "skimage:coffee", "skimage:rocket"]}
    test: {photo: ["skimage:chelsea", "skimage:coins"]}
    batch_size: 3
    validation_batches: 4
