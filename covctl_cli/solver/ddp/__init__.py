"""The passes of differential dynamic programming that the stages share, and the work arrays that they run on.

Shapes: n states, m controls, z = (x, u), N control steps, J substeps in all, C rows, r targeted outputs.
Matrices over z are stored w by w, with w = n + m rounded up to whole packs. What lies in the padding is never used.
"""
