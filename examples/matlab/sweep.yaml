# A sweep that scores designs made in MATLAB or Octave beside starnet's.
# In this folder, run:
#   starnet evaluate --config sweep.yaml --export-channels
#   matlab -batch design      (or: octave design.m)
#   starnet evaluate --config sweep.yaml
title: MATLAB designs against starnet
draws: 8
experiments:
  - name: power
    vary: {p_max_dbm: [30, 40]}
    against: starnet
    schemes:
      - {label: MATLAB, solution: designs}
      - {label: starnet, effort: low}
