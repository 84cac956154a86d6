"""Fit flode to the simulated gait data, and print the summary."""

import flodestat as fs

gait = fs.datasets.load_gait()
res = fs.Flode.from_formula("paw ~ biceps + triceps", gait).fit()
print("Simulated gait cycles, generated with alpha = 3.22.\n")
print(res.summary())
