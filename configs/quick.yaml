# What `make report` runs.
title: "starnet: quick report"
draws: 32
experiments:
  - name: methods
    title: The paper's algorithm, the learned start and fast
    schemes:
      - {label: "paper, random start", method: paper}
      - {label: "paper, heuristic start", method: paper, start: heuristic}
      - {label: "paper, learned start", method: paper, start: learned}
      - {label: network alone, method: learned}
      - {label: "fast, random start", method: fast, start: random}
      - {label: "fast, heuristic start", method: fast}
      - {label: "fast, learned start", method: fast, start: learned}
  - name: backends
    title: Algorithm 3 on both back ends, from the same starts
    draws: 3
    scenario: {elements: 6}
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
