# Haar wavelets plus noiselets, seen through tanh at an amplitude where it saturates.
seed_everything: 0
trainer:
  max_epochs: 5
  default_root_dir: runs/nonlinear_demixing
model:
  solver:
    class: DST
    iterations: 8
    learnable: true
    problem:
      components:
        wavelets:
          class: priors.Sparse
          basis: {class: bases.Haar, shape: 1024}
          k: 10
        noiselets:
          class: priors.Sparse
          basis: {class: bases.Noiselet, shape: 1024}
          k: 10
      operator: {class: operators.SubsampledFourier, shape: 1024, m: 512}
      link: {class: links.Tanh}
data:
  class_path: SyntheticData
  init_args:
    rms: 1.5
    validation_batches: 32
