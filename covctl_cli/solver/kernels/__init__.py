"""The compiled passes over the horizon. Each module holds a kernel and the records that it fills.

Shapes: n states, m controls, z = (x, u), N control steps, J substeps in all, C constraints, r targeted states.
Matrices over z are stored w by w, with w = n + m rounded up to whole packs. What lies in the padding is never used.
"""
