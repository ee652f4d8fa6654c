"""The passes of stochastic differential dynamic programming (SDDP) that the stages share, and their work arrays.

Shapes: n states, m controls, z = (x, u), N control steps, J substeps in all, C constraints, r targeted outputs, p noise
inputs. Matrices over z are stored w by w, with w = n + m rounded up to whole SIMD packs. The padding is never used.

There are two backward passes: the path pass moves the mean trajectory, and the gain pass gives the feedback.
"""
