# Duffing.
data:
  class_path: lran_lightning.datamodules.Duffing
model:
  latent_dim: 3
trainer:
  max_steps: 4000
  callbacks:
    - class_path: lran_lightning.callbacks.SpectrumLogger
    - class_path: lran_lightning.callbacks.KDMDBaseline
