# The cylinder wake.
data:
  class_path: lran_lightning.datamodules.Cylinder
model:
  latent_dim: 5
trainer:
  max_steps: 4000
  callbacks:
    - class_path: lran_lightning.callbacks.SpectrumLogger
    - class_path: lran_lightning.callbacks.KDMDBaseline
