# Fine-tune the shipped weights through one unrolled round of the paper's convex steps.
initial_weights: shipped
unrolled_rounds: 1
scenario: {elements: 10}
steps: 200
batch_size: 12
heads: 2
learning_rate: 1e-4
validate_every: 50
validation_draws: 256
threads: 1
