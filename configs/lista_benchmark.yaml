# The usual benchmark of learnt sparse recovery. One network serves both noise levels.
seed_everything: 0
trainer:
  max_epochs: 6
  default_root_dir: runs/lista_benchmark
model:
  solver:
    class: DST
    iterations: 16
    learnable: true
    step: 0.75
    whiten: true
    problem:
      components:
        x:
          class: priors.Sparse
          basis: {class: bases.Identity, shape: 500}
          shrinkage: learnable
      operator: {class: operators.Gaussian, shape: 500, m: 250, unit_columns: true}
  network_learning_rate: 0.03
data:
  class_path: SyntheticData
  init_args:
    density: 0.1
    snr: [null, 40]
    validation_batches: 32
