# A problem for `torchdemix solve y.npy --config problem`. y has 300 entries per sample.
problem:
  components:
    spikes: {class: priors.Sparse, basis: {class: bases.Identity, shape: 1024}}
    waves: {class: priors.Sparse, basis: {class: bases.DCT, shape: 1024}}
  # A matrix of your own: {class: operators.Matrix, tensor: {file: matrix.npy}}
  operator: {class: operators.SubsampledFourier, shape: 1024, m: 300, seed: 0}
  link: {class: links.Tanh}
  # Against outliers: noise: {class: noises.StudentT}
