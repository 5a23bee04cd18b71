# Cui and Alwan's weighted average, with the paper's settings.
version: 1
method: mdl-average
candidates: [band-3, band-7, blocks-3, full]
min-counts: [150, 300, 550, 1500]
min-gaussians: [3, 7, 13, 39]
eta: 2.0
