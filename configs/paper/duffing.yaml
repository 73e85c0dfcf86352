# Duffing, with the settings of the paper's appendix.
data:
  class_path: lran_lightning.datamodules.Duffing
  init_args:
    batch_size: 50
    augment: false
    horizon: 10
    delays: 1
model:
  latent_dim: 3
  start: paper
  encoder:
    class_path: lran_lightning.MLPEncoder
    init_args: {widths: [32, 32, 16, 16, 8], activation: elu}
  decoder:
    class_path: lran_lightning.MLPDecoder
    init_args: {widths: [8, 16, 16, 32, 32], activation: elu}
  loss:
    class_path: lran_lightning.LRANLoss
    init_args: {delta: 0.8, beta: 1.0, epsilon: 1.0e-6}  # The paper gives no epsilon.
  optimizer:
    class_path: torch.optim.Adam
    init_args: {lr: 1.0e-3, fused: true}
  schedule:
    class_path: lran_lightning.GeometricSchedule
    init_args: {factor: 0.01, steps: 400000}
  clip_norm: null
  average: 0
trainer:
  max_steps: 400000
  val_check_interval: 5000
  log_every_n_steps: 500
  callbacks:
    - class_path: lran_lightning.callbacks.SpectrumLogger
    - class_path: lran_lightning.callbacks.KDMDBaseline
      init_args:
        method:
          class_path: lran_lightning.Balanced
          init_args:
            method:
              class_path: lran_lightning.KDMD
              init_args:
                kernel: {class_path: lran_lightning.GaussianKernel, init_args: {width: 10.0}}
                rank: 27
                pairs: 1000
            output_rank: 2
            decoder_kernel: {class_path: lran_lightning.GaussianKernel, init_args: {width: 10.0}}
            linear_rank: 3
            kernel_rank: 8
            gamma: 1.0e-4
