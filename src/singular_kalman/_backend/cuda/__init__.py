"""The optional CUDA kernel, whose source is `kernel/lanes/`. It needs the package cuda-bindings.

The kernel takes many *lanes* through a chain at once. A lane is one series, one chunk of time, or
one right-hand side.

    forms.py      the sizes of a chain, and whether a thread or a block takes each lane
    jobs.py       the kernel's one argument, as bytes
    compiler.py   NVRTC, and the cache on disk
    driver.py     loading and launching
    launcher.py   `CudaKernel`, which joins those four
    trial.py      holding the kernel to known answers before its first use
    switch.py     turning the kernel off
"""
