"""From a PyTensor graph to vector machine code.

A copula density is declared once, in PyTensor, and then evaluated some hundred million times a
fit. PyTensor's own back ends take seconds to compile a graph and call `exp` and `log` one number
at a time. This package compiles the same graph in milliseconds, to code that works on eight dates
at once:

    graph --tracing--> scalar expressions --calculus--> derivatives --machine--> Kernel

It knows nothing of copulas.
"""
