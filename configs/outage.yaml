# Design on estimated channels, score on the true ones.
title: Imperfect channel knowledge
draws: 128
experiments:
  - name: outage
    title: Outage against channel error
    figure: outage
    vary: {channel_error: [1e-4, 1e-3, 1e-2, 1e-1]}
    schemes:
      - {label: no margin}
      - {label: margin 0.02 bit/s/Hz, rate_margin: 0.02}
      - {label: margin 0.05 bit/s/Hz, rate_margin: 0.05}
      - {label: margin 0.15 bit/s/Hz, rate_margin: 0.15}
