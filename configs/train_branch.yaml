# The run that made the shipped network's branch for links of nearly rank one. It leaves the main layers as they are.
initial_weights: shipped
new_branch: true
variety:
  elements: [8, 12, 16, 16, 20, 24, 24, 32, 32, 32, 32, 32, 36, 48, 64]
  antennas: [2, 3, 4, 4, 4, 4, 4, 4, 4, 4, 6, 8]
  p_max_dbm: [28 dBm, 42 dBm]
  rank_one: 1
  random_layouts: 0.3
  crowded: 0.25
  single_users: 0.15
  tight_rates: 0.04
  planar: 0.25
  surfaces: [es, es, es, es, es, es, es, es, es, es, es, es, es, es, es, es, es, reflect, reflect, split]
  random_fading: 0.2
  random_geometry: 0.25
curriculum:
  # Where the weak modes barely carry the minimum rates, the branch is slowest to learn.
  - share: 0.35
    variety: {elements: [24, 32, 32, 40], p_max_dbm: [29 dBm, 36 dBm], rank_one: 1}
steps: 1700
batch_size: 20
heads: 3
learning_rate: 1.2e-3
# The strong mode makes rate cheap, and at the usual penalty it would pay to miss the minimum rates.
penalty: 8
validate_every: 300
validation_draws: 200
varied_validation: true
keep: last
threads: 1
