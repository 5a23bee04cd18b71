version: 1
method: mdl-average
candidates: [bias, full]
min-counts: [10, 100]
eta: 2.0
