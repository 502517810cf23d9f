# For `starnet channels --config`: a planar surface, uneven clusters and a weak direct link.
elements: 16
element_rows: 4
antennas: 4
p_max_dbm: 35 dBm
noise_dbm: -90 dBm
users_per_cluster: [4, 2, 1]
sides: [r, t, t]
min_rate: 0.1
direct_link: true
