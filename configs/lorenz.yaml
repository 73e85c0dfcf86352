# The Lorenz attractor. Add --data.noise=0.1 for noisy sensors.
data:
  class_path: lran_lightning.datamodules.Lorenz
model:
  dynamics: auto
trainer:
  callbacks:
    - class_path: lran_lightning.callbacks.KDMDBaseline
