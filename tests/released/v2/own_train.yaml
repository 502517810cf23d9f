scenario: {elements: 4, antennas: 2, cluster_centres: [[0, 25, 0], [0, 35, 0]], sides: [r, t]}
network: {module: theirs.Constant, arguments: {elements: 4}}
steps: 2
batch_size: 2
validation_draws: 2
