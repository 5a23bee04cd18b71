# Cui and Alwan's choice by description length, with the paper's settings.
version: 1
method: mdl
candidates: [band-3, band-7, blocks-3, full]
min-counts: [150, 300, 550, 1500]
min-gaussians: [3, 7, 13, 39]
