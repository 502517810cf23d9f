elements: 4
antennas: 2
p_max_dbm: 45
cluster_centres: [[0, 25, 0], [0, 35, 0]]
users_per_cluster: [2, 1]
sides: [r, t]
min_rate: 0.05
direct_link: true
cluster_spread: 2
incoming_paths: 3
outgoing_rician_db: rayleigh
direct_rician_db: los
element_correlation: 0.5
antenna_correlation: 0.2
