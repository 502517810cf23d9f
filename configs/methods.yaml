# Rate against time for every method, start and effort, on common test draws.
title: Methods compared
draws: 256
chunk: 256
seed: 2024
experiments:
  - name: methods_m10
    title: Rate against time, M = 10
    plot: &plot {width: 4.6}
    schemes: &schemes
      - {label: "paper, random", method: paper}
      - {label: "paper, heuristic", method: paper, start: heuristic}
      - {label: "paper, learned", method: paper, start: learned}
      - {label: network alone, method: learned}
      - {label: "network, high effort", method: learned, effort: high}
      - {label: "fast low, random", effort: low, start: random}
      - {label: "fast low, heuristic", effort: low}
      - {label: "fast low, learned", effort: low, start: learned}
      - {label: "fast normal, random", start: random}
      - {label: "fast normal, heuristic"}
      - {label: "fast normal, learned", start: learned}
      - {label: "fast high, heuristic", effort: high}
  - name: methods_m30
    title: Rate against time, M = 30
    plot: *plot
    scenario: {elements: 30}
    schemes: *schemes
