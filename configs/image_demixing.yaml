# A photograph plus a star field, from half as many tanh measurements as pixels. The photograph
# has the shipped prior, and the stars a small network of their own.
# Testing uses pictures that neither network has seen, and other sky.
seed_everything: 0
trainer:
  max_epochs: 4
  default_root_dir: runs/image_demixing
model:
  loss: both
  solver:
    class: ADMM
    iterations: 12
    learnable: true
    problem:
      components:
        scene: {class: priors.Photo, shape: [32, 32], learnable: true}
        stars:
          class: priors.Denoiser
          module: {class: priors.SmallCNN, width: 16, depth: 3}
          shape: [32, 32]
      operator: {class: operators.SubsampledFourier, shape: [32, 32], m: 512}
      link: {class: links.Tanh}
  learning_rate: 0.03
  network_learning_rate: 0.001
data:
  class_path: ImageData
  init_args:
    train:
      scene: ["skimage:astronaut", "skimage:coffee", "skimage:rocket", "skimage:moon", "skimage:brick", "skimage:immunohistochemistry", "skimage:clock"]
      stars: ["skimage:hubble_deep_field#top"]
    test:
      scene: ["skimage:camera", "skimage:chelsea", "skimage:coins"]
      stars: ["skimage:hubble_deep_field#bottom"]
    batch_size: 8
    validation_batches: 4
