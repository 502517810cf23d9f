title: Released sweep
draws: 3
scenario: {elements: 4, antennas: 2, p_max_dbm: 45, min_rate: 0.01, direct_link: true}
experiments:
  - name: plugin
    against: function
    schemes:
      - {label: function, method: theirs.matched}
      - {label: calls starnet, method: theirs.refined}
      - {label: start, start: theirs.matched, effort: low}
      - {label: surface, surface: theirs.Even, effort: low}
      - {label: registered, surface: theirs-even, bits: 2, effort: low}
      - {label: instance, surface: theirs.weak, effort: low}
      - {label: method, method: theirs.BestStart, start: theirs.Ones}
      - {label: objective, objective: theirs.Fair, effort: low}
      - {label: objective function, objective: theirs.weakest, effort: low}
  - name: places
    vary: {surface_position.y: [28, 30]}
    plot: {y_limits: [0, null], legend: best}
    schemes:
      - {label: least, objective: min-power, effort: low}
      - {label: more antennas, objective: min-power, effort: low, antennas: 3}
    claims:
      - {text: Antennas save power, test: above, schemes: [more antennas, least]}
  - name: traces
    figure: convergence
    schemes: [{method: paper, trace: active}, {method: paper, trace: passive}, {method: paper, trace: outer}]
  - name: file
    channels: channels.npz
    read: {conjugate: F}
    vary: {min_rate: [0.01]}
    schemes: [{surface: active, surface_power_dbm: 10, effort: low}]
  - name: elsewhere
    channels: channels.mat
    schemes: [{solution: design.npz}]
