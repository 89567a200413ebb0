"""Eigenvalues by SLEPc's generalised Davidson method, preconditioned by a multigrid cycle."""

import math
from contextlib import ExitStack

from petsc4py import PETSc

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.solvers.direct import StalledError
from dolfinx_vi4.solvers.eigen.pencil import Eigenpair, Pencil, eigensolver
from dolfinx_vi4.solvers.multilevel.multigrid.hierarchy import Hierarchy
from dolfinx_vi4.system.nonlinear import LinearMap
from dolfinx_vi4.system.operator import IndefiniteError
import os
METHOD=os.environ.get("METHOD","gd"); TOL=float(os.environ.get("TOL",1e-5)); BS=int(os.environ.get("BS",1)); SM=int(os.environ.get("SM",2))

def by_davidson(pencil: Pencil, count: int, may_be_indefinite: bool) -> list[Eigenpair] | None:
    with ExitStack() as objects:
        hessian = pencil.hessian
        hierarchy = Hierarchy(hessian.operator.rows, hessian.operator.unknowns)
        objects.callback(hierarchy.destroy)
        hierarchy.truncate(pencil.fixed)
        hierarchy.set_added_diagonal(hessian.added_diagonal)
        cycle = pencil.scaled(hierarchy.apply)
        unit = pencil.least_magnitude(cycle)
        import time, collections
        n=collections.Counter(); t=collections.Counter()
        def c(name,f):
            def g(y):
                n[name]+=1; s=time.process_time(); r=f(y); t[name]+=time.process_time()-s; return r
            return g
        cycle=c("T",cycle); K=c("K",pencil.stiffness); B=c("B",lambda y: unit*pencil.weight(y))
        s=time.process_time()
        start=[]
        for _ in range(count+2):
            y=pencil.noise()
            for _ in range(SM): y=cycle(B(y))
            start.append(y)
        with eigensolver(pencil, METHOD, B, K, cycle) as solver:
            eps=solver.eps
            eps.setTolerances(TOL,400)
            eps.setInitialSpace(solver.vectors(start))
            if METHOD=="gd":
                eps.setDimensions(count, 2*count+8)
                eps.setGDBlockSize(BS); eps.setGDRestart(count+2,BS); eps.setGDInitialSize(count+2)
            else:
                eps.setDimensions(count); eps.setLOBPCGBlockSize(count+2)
            pairs=solver.converged_pairs(count)
            print(eps.getIterationNumber(), dict(n), dict(t), time.process_time()-s)
        for m,y in pairs:
            r=B(y)/m-K(y); print(f"{math.sqrt(pencil.dot(r,cycle(r))):.1e}", end=" ")
        return [Eigenpair(unit/m,y) for m,y in pairs]
