# Adapts the Photo prior to pictures unlike photographs, here deep sky. The loss never sees a
# picture: it hides a tenth of the measurements and scores their prediction. With measurements of
# your own, use ArrayData and a file of y.
seed_everything: 0
trainer:
  max_epochs: 3
  default_root_dir: runs/adapt_from_measurements
model:
  loss: measurements
  solver:
    class: ADMM
    iterations: 8
    learnable: true
    problem:
      components:
        sky: {class: priors.Photo, shape: [48, 48], learnable: true}
      operator: {class: operators.SubsampledFourier, shape: [48, 48], m: 576}
  learning_rate: 0.02
  network_learning_rate: 0.001
data:
  class_path: ImageData
  init_args:
    train: {sky: ["skimage:hubble_deep_field#top"]}
    test: {sky: ["skimage:hubble_deep_field#bottom"]}
    batch_size: 4
