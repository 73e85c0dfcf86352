# One long record of the Kuramoto-Sivashinsky equation on its chaotic attractor, at L = 22.
data:
  class_path: lran_lightning.datamodules.ChaoticKuramotoSivashinsky
model:
  dynamics: auto
trainer:
  callbacks:
    - class_path: lran_lightning.callbacks.KDMDBaseline
