"""JAX: compiled loops, derivatives, and lending arrays to NumPy on a CPU.

A traced program must hold every rare case, and so takes seconds to compile. On a CPU, NumPy
therefore does the work where it can. A call takes one of three routes:

    views     arrays that have values are viewed by NumPy             views.py
    hosted    a compiled program calls NumPy when it runs             hosted.py, hosted_set_up.py,
                                                                      callback.py
    traced    all is XLA's, as on a GPU                               backend.py, batches.py

The other files serve more than one route:

    derivatives.py         giving values the derivatives of other computations
    backward_warnings.py   warning in an eager backward pass
    functions.py           users' functions, and their Jacobians
    meshes.py              keeping the types of sharded arrays right
    platforms.py           telling whether traced arrays are on a CPU
    pytrees.py             making records pytrees
"""
