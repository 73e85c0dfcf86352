# A damped pendulum.
data:
  class_path: lran_lightning.datamodules.Pendulum
model:
  latent_dim: 4
trainer:
  max_steps: 4000
  callbacks:
    - class_path: lran_lightning.callbacks.SpectrumLogger
    - class_path: lran_lightning.callbacks.KDMDBaseline
