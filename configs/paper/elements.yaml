experiments:
  - name: elements
    title: Sum rate against the number of elements
    draws: 512
    plot: {legend: direct, width: 4.6}
    vary: {elements: [10, 20, 30]}
    schemes:
      - {label: STAR-RIS-NOMA, method: paper}
      - {label: RIS-NOMA (M), method: paper, surface: split}
      - {label: RIS-NOMA (2M), method: paper, surface: split, element_factor: 2, draws: 128}
      - {label: RIS-OMA (M), method: paper, surface: split, access: tdma}
      - {label: RIS-OMA (2M), method: paper, surface: split, access: tdma, element_factor: 2, draws: 128}
      - {label: "RIS-OMA (M), equal slots", method: paper, surface: split, access: tdma-equal}
      - {label: "STAR-RIS-NOMA, fast", method: fast}
      - {label: "STAR-RIS-NOMA, learned", method: learned}
    claims:
      - {text: The sum rate grows with M, test: rises, schemes: STAR-RIS-NOMA}
      - {text: STAR-RIS-NOMA beats RIS-NOMA with M elements, test: above, schemes: [STAR-RIS-NOMA, RIS-NOMA (M)]}
      - {text: That gap grows with M, test: gap_grows, schemes: [STAR-RIS-NOMA, RIS-NOMA (M)]}
      - {text: RIS-NOMA with 2M elements beats STAR-RIS-NOMA, test: above, schemes: [RIS-NOMA (2M), STAR-RIS-NOMA]}
      - {text: RIS-NOMA beats RIS-OMA with M elements, test: above, schemes: [RIS-NOMA (M), RIS-OMA (M)]}
      - text: RIS-NOMA beats RIS-OMA with M elements and equal time slots
        test: above
        schemes: [RIS-NOMA (M), "RIS-OMA (M), equal slots"]
      - {text: RIS-NOMA beats RIS-OMA with 2M elements, test: above, schemes: [RIS-NOMA (2M), RIS-OMA (2M)]}
      - {text: STAR-RIS-NOMA beats RIS-OMA of either size, test: above, schemes: [STAR-RIS-NOMA, RIS-OMA (M), RIS-OMA (2M)]}
      - {text: RIS-NOMA with M elements beats RIS-OMA with 2M, test: above, schemes: [RIS-NOMA (M), RIS-OMA (2M)]}
