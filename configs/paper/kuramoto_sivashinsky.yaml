# Kuramoto-Sivashinsky, with the settings of the paper's appendix.
data:
  class_path: lran_lightning.datamodules.KuramotoSivashinsky
  init_args:
    batch_size: 50
    augment: false
    horizon: 5
    delays: 2
model:
  latent_dim: 16
  start: paper
  encoder:
    class_path: lran_lightning.MLPEncoder
    init_args: {widths: [32, 32, 16], activation: elu}
  decoder:
    class_path: lran_lightning.MLPDecoder
    init_args: {widths: [16, 32, 32], activation: elu}
  loss:
    class_path: lran_lightning.LRANLoss
    init_args: {delta: 0.9, beta: 1.0, epsilon: 1.0e-6}  # The paper gives no epsilon.
  optimizer:
    class_path: torch.optim.Adam
    init_args: {lr: 1.0e-3, fused: true}
  schedule:
    class_path: lran_lightning.GeometricSchedule
    init_args: {factor: 0.1, steps: 200000}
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
                rank: 60
                pairs: 2000
            output_rank: 60
            decoder_kernel: {class_path: lran_lightning.GaussianKernel, init_args: {width: 100.0}}
            linear_rank: 16
            kernel_rank: 60
            gamma: 1.0e-7
