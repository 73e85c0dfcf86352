# The paper's Duffing oscillator.
data:
  class_path: lran_lightning.datamodules.Duffing
  init_args:
    horizon: 10
    batch_size: 128
model:
  latent_dim: 3
  encoder:
    class_path: lran_lightning.MLPEncoder
    init_args: {widths: [32, 32, 32, 32], activation: silu}
  decoder:
    class_path: lran_lightning.MLPDecoder
    init_args: {widths: [32, 32, 32, 32], activation: silu}
  loss:
    class_path: lran_lightning.LRANLoss
    init_args: {epsilon: 0.002}
  optimizer:
    class_path: lran_lightning.SOAP
    init_args: {lr: 0.02, weight_decay: 0.0}
trainer:
  max_steps: 4000
  val_check_interval: 500
  callbacks:
    - class_path: lran_lightning.callbacks.SpectrumLogger
    - class_path: lran_lightning.callbacks.KDMDBaseline
