"""Files of designs: starnet's own solutions, and the beams and coefficients of other programs."""
