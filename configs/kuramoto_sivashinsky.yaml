# The paper's Kuramoto-Sivashinsky problem, augmented by shifts and reflection.
data:
  class_path: lran_lightning.datamodules.KuramotoSivashinsky
  init_args:
    horizon: 5
    delays: 2
    scaling: rms
    pod_rank: 28  # Errors still count all 128 points.
    batch_size: 96
model:
  latent_dim: 16
  encoder:
    class_path: lran_lightning.MLPEncoder
    init_args: {widths: [64, 64, 64], activation: silu}
  decoder:
    class_path: lran_lightning.MLPDecoder
    init_args: {widths: [64, 64, 64], activation: silu}
  optimizer:
    class_path: lran_lightning.SOAP
    init_args: {lr: 0.01, weight_decay: 0.0}
trainer:
  max_steps: 3500
  val_check_interval: 500
  callbacks:
    - class_path: lran_lightning.callbacks.SpectrumLogger
    - class_path: lran_lightning.callbacks.KDMDBaseline
