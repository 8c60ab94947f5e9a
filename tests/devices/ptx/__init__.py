"""Run the PTX that NVRTC makes of the package's kernels, without a GPU.

`translating` turns a kernel's PTX into C, instruction by instruction. `machine.c` runs its threads
from barrier to barrier, and refuses what a GPU would get wrong in silence. `stand_in` puts that
behind the driver, so that the package's own launch code runs, for Torch and for CuPy.

It shows nothing about the machine code that ptxas makes, about streams, or about speed.
"""
