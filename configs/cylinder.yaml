# The paper's cylinder wake.
data:
  class_path: lran_lightning.datamodules.Cylinder
  init_args:
    horizon: 20
    delays: 2
    pod_rank: 200
    batch_size: 16
model:
  latent_dim: 5
  encoder:
    class_path: lran_lightning.MLPEncoder
    init_args: {widths: [48, 48], activation: silu}
  decoder:
    class_path: lran_lightning.MLPDecoder
    init_args: {widths: [48, 48], activation: silu}
  optimizer:
    class_path: lran_lightning.SOAP
    init_args: {lr: 0.005, weight_decay: 0.0, precondition_frequency: 40}
trainer:
  max_steps: 2000
  val_check_interval: 500
  callbacks:
    - class_path: lran_lightning.callbacks.SpectrumLogger
    - class_path: lran_lightning.callbacks.KDMDBaseline
