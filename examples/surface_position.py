"""Rate against the surface's position, with both usual baselines: random phases, and no surface."""

import starnet

position = {
    "name": "position",
    "title": "Sum rate as the surface moves from the base station towards the users",
    # Without a direct link, no surface would mean no signal.
    # As the surface passes a user, that user changes from its transmitting side to its reflecting side.
    "scenario": {"elements": 32, "direct_link": True, "sides": "auto"},
    "vary": {"surface_position.y": [2, 10, 20, 30]},
    "schemes": [
        {"label": "optimised STAR-RIS", "effort": "low"},
        {"label": "random phases", "effort": "low", "surface": "random"},
        {"label": "no surface", "effort": "low", "surface": "none"},
    ],
    "against": "no surface",
    "plot": {"x_label": "Distance from the base station, $y_s$ (m)", "y_limits": [0, None]},
}
print(starnet.evaluate({"draws": 8, "experiments": [position]}, out="runs/surface_position").report)
