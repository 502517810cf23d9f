# The shipped network outside the range that it was trained on.
title: The network outside its training range
draws: 64
seed: 2024
experiments:
  - name: sizes
    vary: {elements: [4, 10, 100, 256]}
    schemes: &schemes
      - {label: network alone, method: learned}
      - {label: "fast low, learned", effort: low, start: learned}
      - {label: "fast low, heuristic", effort: low}
      - {label: fast normal}
  - name: antennas
    vary: {antennas: [1, 16]}
    schemes: *schemes
  - name: powers
    vary: {p_max_dbm: [15, 50, 60]}
    schemes: *schemes
  - name: geometry
    title: Six clusters of five, a planar surface, and stronger line of sight
    scenario:
      elements: 64
      element_rows: 8
      antennas: 8
      base_station: [-30, 0, 10]
      cluster_centres: [[-12, 20, 0], [0, 18, 0], [12, 22, 0], [-10, 42, 0], [0, 45, 0], [14, 40, 0]]
      sides: [r, r, r, t, t, t]
      users_per_cluster: 5
      incoming_rician_db: 8 dB
      outgoing_rician_db: 8 dB
    schemes: *schemes
