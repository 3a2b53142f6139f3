"""The optional CUDA kernel, whose source is `kernel/lanes/`. It needs the package cuda-bindings.

forms.py      the sizes of a chain, and whether a thread or a block takes each lane
jobs.py       the kernel's one argument, as bytes
compiler.py   NVRTC, and the cache on disk
driver.py     loading and launching
launcher.py   `CudaKernel`, which joins those four
trial.py      holding it to the definition before its first use
switch.py     turning it off
"""
