"""−Δu + u³ = f on many ranks: mpiexec -n 4 python examples/cluster.py [points]"""

import sys

import jax.numpy as jnp
from mpi4py import MPI

import kfpde as kf


def exact(x, y):
    return jnp.sin(jnp.pi * x) * jnp.sin(4 * jnp.pi * y)


def pde(x, y, u):
    return -u.laplacian + u.value**3 - 17 * jnp.pi**2 * exact(x, y) - exact(x, y) ** 3


problem = kf.Problem(kf.Box(x=(0, 1), y=(0, 1)), [kf.Equation(pde), kf.Dirichlet(0.0)])
points = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000

# Every rank makes these calls. Only then may one go its own way.
solution = kf.solve(problem, points, comm=MPI.COMM_WORLD)
error = solution.integrate(lambda x, y, u: (u.value - exact(x, y)) ** 2) ** 0.5
path = solution.export("cluster.pvtu")

if MPI.COMM_WORLD.rank == 0:
    print(solution)
    print(f"RMS error {error:.1e}. Open {path} in ParaView.")
