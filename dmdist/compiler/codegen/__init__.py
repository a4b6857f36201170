"""From a kernel's Python to object code, with Numba and LLVM. Only a compile imports this."""
