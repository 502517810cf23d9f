# What `make report` runs.
title: "starnet: quick report"
draws: 32
experiments:
  - name: methods
    title: What each method gains over the paper's algorithm, on the same draws
    against: &paper paper, random start
    design: fast, heuristic start
    plot: {width: 4.4, x_label: "Sum rate gained over the paper's algorithm (bit/s/Hz)"}
    schemes:
      - {label: *paper, method: paper}
      - {label: "paper, heuristic start", method: paper, start: heuristic}
      - {label: "paper, learned start", method: paper, start: learned}
      - {label: network alone, method: learned}
      - {label: "fast, random start", method: fast, start: random}
      - {label: "fast, heuristic start", method: fast}
      - {label: "fast, learned start", method: fast, start: learned}
  - name: backends
    title: Algorithm 3 on both back ends, from the same starts, on a smaller system (6 elements, 2 clusters of 2 users)
    draws: 3
    scenario: {elements: 6, cluster_centres: [[0, 25, 0], [0, 35, 0]], users_per_cluster: 2, sides: [0, 1]}
    against: cvxpylayers
    schemes:
      - {label: native, method: paper}
      - {label: cvxpylayers, method: paper, backend: cvxpylayers}
  - name: convergence
    title: Convergence of the inner layer
    figure: convergence
    schemes:
      - {label: random start, method: paper, trace: inner}
      - {label: learned start, method: paper, start: learned, trace: inner}
  - name: steps
    title: Convergence of Algorithms 1 and 2 in their first call
    figure: convergence
    schemes:
      - {label: Algorithm 1, method: paper, trace: active}
      - {label: Algorithm 2, method: paper, trace: passive}
