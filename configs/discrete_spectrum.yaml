# Lusch's system, whose eigenvalues are -0.05 and -1.
data:
  class_path: lran_lightning.datamodules.DiscreteSpectrum
model:
  latent_dim: 2
trainer:
  max_steps: 4000
  callbacks:
    - class_path: lran_lightning.callbacks.SpectrumLogger
    - class_path: lran_lightning.callbacks.KDMDBaseline
