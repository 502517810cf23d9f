"""NOMA, SDMA and TDMA against the number of elements, with the results as pandas DataFrames."""

import starnet

schemes = [{"label": access.upper(), "access": access, "effort": "low"} for access in ("noma", "sdma", "tdma")]
elements = {"name": "elements", "vary": {"elements": range(8, 25, 8)}, "schemes": schemes}
results = starnet.evaluate({"draws": 8, "experiments": [elements]}, out="runs/dataframe")

print(results.summary.pivot(index="elements", columns="scheme", values="sum_rate"))

# The schemes share their draws, so they can be compared draw by draw.
rates = results.draws.pivot(index=["elements", "draw"], columns="scheme", values="sum_rate")
print("Share of the draws in which NOMA beats TDMA:", (rates.NOMA > rates.TDMA).mean())
