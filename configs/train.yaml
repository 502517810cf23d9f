# The run that made the shipped network's main layers. train_branch.yaml adds the rest.
scenario: {}
variety:
  elements: [4, 6, 6, 8, 8, 8, 8, 9, 9, 10, 10, 10, 10, 10, 10, 10, 10, 10, 10, 10, 10, 10, 10, 10, 10, 10, 12, 12, 12, 12,
             14, 16, 16, 16, 16, 16, 16, 20, 20, 20, 20, 20, 24, 24, 25, 30, 30, 30, 32, 32, 32, 36, 40, 48, 64, 64, 100, 256]
  antennas: [1, 2, 2, 3, 3, 3, 3, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 5, 6, 8]
  p_max_dbm: [16 dBm, 42 dBm]
  random_layouts: 0.45
  crowded: 0.45
  single_users: 0.25
  tight_rates: 0.17
  strong_direct: 0.08
  planar: 0.4
  surfaces: [es, es, es, es, es, es, es, es, es, es, es, es, es, es, es, es, es, reflect, reflect, split]
  random_fading: 0.5
  random_geometry: 0.35
# Where minimum rates bind, the network is slowest to learn.
curriculum:
  - from_step: 2500
    share: 0.35
    variety: {elements: [8, 10, 10, 12], antennas: [3, 4, 4, 4], p_max_dbm: [19 dBm, 24 dBm], random_fading: 0.1}
  - from_step: 2500
    share: 0.12
    variety: {elements: [8, 10, 12, 16], antennas: [3, 4, 4, 4], p_max_dbm: [25 dBm, 40 dBm], tight_rates: 1}
network: {layers: 11, width: 32, draft_layers: 5}
steps: 9000
batch_size: 20
heads: 3
learning_rate: 1.5e-3
validate_every: 1000
validation_draws: 600
varied_validation: true
# Validation weighs the weak channels of the curriculum little, and may prefer a step from before it.
keep: last
threads: 1
