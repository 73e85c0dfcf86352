# EDMD with dictionary learning (the paper's Algorithm 1) on the Duffing oscillator.
# The dictionary is the state, a constant and 22 learned functions.
data:
  class_path: lran_lightning.datamodules.Duffing
  init_args:
    horizon: 2
    batch_size: 512
model:
  latent_dim: 25
  start: paper
  average: 0
  observables:
    class_path: lran_lightning.Polynomials
    init_args: {degree: 1}
  encoder:
    class_path: lran_lightning.MLPEncoder
    init_args: {widths: [64, 64], activation: tanh}
  decoder: lran_lightning.StateDecoder
  loss: lran_lightning.DictionaryLoss
  optimizer:
    class_path: torch.optim.Adam
    init_args: {lr: 0.001}
trainer:
  max_steps: 1000
  callbacks:
    - class_path: lran_lightning.callbacks.EDMDReinit
      init_args: {every: 1, until: 1.0, ridge: 1.0e-6}
    - class_path: lran_lightning.callbacks.SpectrumLogger
    - class_path: lran_lightning.callbacks.KDMDBaseline
