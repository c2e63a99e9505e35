"""An elastic block pressed onto a rigid cylinder, in DOLFINx. Usage: contact_in_dolfinx.py [cells]

Without the line that calls sparsebox, this is the script for PETSc's SNESVI.
"""

import sys

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from mpi4py import MPI
from petsc4py import PETSc

import sparsebox.petsc

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 128
block = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
space = fem.functionspace(block, ("Lagrange", 1, (2,)))
u, lower, upper = (fem.Function(space) for _ in range(3))

strain = ufl.sym(ufl.grad(u))
energy = (ufl.inner(strain, strain) + 0.75 * ufl.tr(strain) ** 2) * ufl.dx
top = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[1], 1))
pressed = fem.dirichletbc(np.array([0.0, -0.05]), top, space)

far = 1e20
lower.interpolate(
    lambda x: (np.full(x.shape[1], -far), np.where(x[1] < 1e-9, -((x[0] - 0.5) ** 2) / 2, -far))
)
upper.x.array[:] = far

options = {"snes_type": "vinewtonrsls", "snes_rtol": 1e-10, "ksp_type": "cg", "pc_type": "hypre"}
problem = NonlinearProblem(
    ufl.derivative(energy, u),
    u,
    bcs=[pressed],
    petsc_options_prefix="block_",
    petsc_options=options,
)
problem.solver.setVariableBounds(lower.x.petsc_vec, upper.x.petsc_vec)
sparsebox.petsc.use(problem.solver)
problem.solve()

snes = problem.solver
touching = block.comm.allreduce(np.sum(u.x.petsc_vec.array_r <= lower.x.petsc_vec.array_r + 1e-12))
stored = block.comm.allreduce(fem.assemble_scalar(fem.form(energy)))
PETSc.Sys.Print(f"{snes.its} steps, {touching} nodes in contact, energy {stored:.8e}")
sys.exit(snes.reason <= 0)
