"""Emissions and the price of carbon when its damage is learned in 2050, and what learning sooner is worth.

The economies are made up.
"""

import matplotlib.pyplot as plt
import numpy as np

import stochcore as sc

late = sc.examples.climate_outlook(learned=2050)
soon = sc.examples.climate_outlook(learned=2020, weights=late.weights)
print("Negishi weights:", late.weights.round(3))
print(f"carbon price in 2010: {late.carbon_price[0, 1]:.0f} dollars a ton")
print(f"learning in 2020 is worth {100 * np.expm1(soon.welfare - late.welfare):.4f}% of all consumption")
assert soon.welfare > late.welfare

figure, panels = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for panel, values in zip(panels, (late.emissions, late.carbon_price), strict=True):
    panel.plot(late.years[:11], values.T[:11], label=["low damage", "high damage"])
panels[0].set(ylabel="emissions, gigatons of carbon a year", title="made-up economies")
panels[1].set(ylabel="carbon price, dollars a ton")
panels[0].legend()
figure.savefig("act_then_learn.png")
