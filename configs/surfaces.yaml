# Every surface, each optimised for its hardware, and rounding as the baseline.
title: Real surfaces
draws: 32
experiments:
  - name: surfaces
    title: Sum rate of each surface
    vary: {elements: [10, 20, 30]}
    schemes:
      - {label: energy splitting}
      - {label: coupled phases, surface: coupled}
      - {label: mode switching, surface: ms}
      - {label: time switching, surface: ts}
      - {label: split halves, surface: split}
      - {label: 3 bits, bits: 3}
      - {label: 2 bits, bits: 2}
      - {label: 1 bit, bits: 1}
  - name: rounding
    title: Rounding the ideal design and refitting the beams
    vary: {elements: [10, 30]}
    schemes:
      - {label: energy splitting}
      - {label: "coupled, rounded", surface: coupled, rounded: true}
      - {label: "mode switching, rounded", surface: ms, rounded: true}
      - {label: "3 bits, rounded", bits: 3, rounded: true}
      - {label: "2 bits, rounded", bits: 2, rounded: true}
      - {label: "1 bit, rounded", bits: 1, rounded: true}
