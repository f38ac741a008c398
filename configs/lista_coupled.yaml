# LISTA with coupled weights and support selection on the usual benchmark of learnt sparse recovery.
seed_everything: 0
trainer:
  max_epochs: 4
  default_root_dir: runs/lista_coupled
model:
  solver:
    class: LISTA
    weights: coupled
    iterations: 16
    problem:
      components:
        x: {class: priors.Sparse, basis: {class: bases.Identity, shape: 500}}
      operator: {class: operators.Gaussian, shape: 500, m: 250, unit_columns: true}
  learning_rate: 0.02
data:
  class_path: SyntheticData
  init_args:
    batch_size: 256  # the mean error is that of a few dense signals, which each batch must hold
    density: 0.1
    validation_batches: 16
