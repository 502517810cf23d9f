# starnet train --config own_network.yaml --plugin own_network.py
network: {module: own_network.Plain, arguments: {width: 128}}
scenario:
  elements: 6
  antennas: 2
  cluster_centres: [[0, 25, 0], [0, 35, 0]]
  sides: [r, t]
  users_per_cluster: 2
steps: 1500
batch_size: 64
validate_every: 500
validation_draws: 64
