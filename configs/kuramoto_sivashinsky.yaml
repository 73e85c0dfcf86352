# Kuramoto-Sivashinsky.
data:
  class_path: lran_lightning.datamodules.KuramotoSivashinsky
model:
  latent_dim: 16
trainer:
  max_steps: 4000
  callbacks:
    - class_path: lran_lightning.callbacks.SpectrumLogger
    - class_path: lran_lightning.callbacks.KDMDBaseline
