# The run that made the shipped weights.
scenario: {}
variety:
  elements: [6, 8, 10, 10, 10, 12, 16, 20, 30, 30, 40]
  antennas: [2, 3, 3, 4, 4, 4, 4, 4, 4, 6, 8]
  p_max_dbm: [17 dBm, 42 dBm]
  random_layouts: 0.35
network: {layers: 16, width: 32, draft_layers: 6}
steps: 8000
batch_size: 24
heads: 8
learning_rate: 1e-3
validate_every: 1000
validation_draws: 512
threads: 1
