# Checks that training runs; it takes well under a minute.
network: {layers: 6, width: 16, draft_layers: 3}
steps: 100
batch_size: 16
heads: 2
validate_every: 25
validation_draws: 64
