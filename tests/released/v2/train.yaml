scenario: {elements: 4, antennas: 2}
variety: {elements: [4, 6], surfaces: [es, split], random_fading: 0.5, random_geometry: 0.5}
drills: [{variety: {tight_rates: 1}, share: 0.5, from_step: 2}]
network: {layers: 2, width: 8, draft_layers: 1}
keep: last
steps: 4
batch_size: 4
heads: 2
validate_every: 2
validation_draws: 4
