"""Any material at the integration points of a user's own DOLFINx forms."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fe2._accuracy.approximation import Approximation
from fe2._accuracy.audit import audit
from fe2._accuracy.history import History, candidates
from fe2._accuracy.timeless import refuse_timeless_models
from fe2._drivers.timeline import Timeline
from fe2._fem.dolfinx_forms import quadrature_function
from fe2._fem.newton import require_tolerance
from fe2._materials.kinematics import require_small_strain
from fe2._materials.material import Material, State, given_step, strain_size
from fe2._materials.orientation import unturned
from fe2._materials.points import create_points
from fe2._materials.step import INSTANT, Step
from fe2._materials.voigt import STRAIN_NAMES
from fe2._runtime.arrays import Floats, Indices
from fe2._runtime.errors import InputError, require_count, warn
from fe2._runtime.fenics import basix, dolfinx, ufl
from fe2._runtime.mpi import together
from fe2._runtime.threads import sharing_cores


class QuadratureMaterial:
    """A material's stress and tangent, as functions for your DOLFINx forms.

    All ranks of the mesh make every call together.

    Parameters
    ----------
    material
        A law, a cell or a surrogate.
    strain
        A UFL vector of your unknown, in fe2's order and with engineering shear.
    degree
        Of the quadrature.
    cells
        This rank's cells of the mesh that have the material. The default is all. Elsewhere, stress
        and tangent are zero.
    tolerance
        Of Newton's method within an `fe2.Cell`.

    Attributes
    ----------
    stress, tangent
        Quadrature functions, which start as the unloaded material's. The tangent is
        d stress_i / d strain_j.
    dx
        The measure to integrate them with.
    """

    def __init__(
        self,
        material: Material,
        strain: Any,
        degree: int = 2,
        *,
        cells: ArrayLike | None = None,
        tolerance: float = 1e-10,
    ) -> None:
        require_small_strain([material], "a QuadratureMaterial")
        self._mesh = mesh = _mesh_of(material, strain)
        require_count("degree", degree, 30, least=0)
        require_tolerance(tolerance)
        self._comm = mesh.comm
        self._size = strain_size(material)
        self.stress = quadrature_function(mesh, (self._size,), degree)
        self.tangent = quadrature_function(mesh, (self._size, self._size), degree)
        self.dx = ufl.Measure("dx", mesh, metadata={"quadrature_degree": degree})
        self._strain = dolfinx.fem.Expression(
            strain, basix.make_quadrature(mesh.basix_cell(), degree)[0]
        )
        self._material, self._turn = unturned(material)
        with together(self._comm):
            self._cells = _owned_cells(mesh, cells)
            # Each function numbers its points in its own way.
            self._point_dofs = [
                function.function_space.dofmap.list[self._cells].ravel()
                for function in (self.stress, self.tangent)
            ]
            count = len(self._point_dofs[0])
            self._points = create_points(material, count, tolerance, "nested")
            stiffness = np.tile(material.elastic_stiffness, (count, 1, 1))
        self._set_functions(np.zeros((count, self._size)), stiffness)
        self._trial: tuple[Floats, Floats] | None = None
        self._peak_strain = np.zeros(self._size)
        self._rows: list[Floats] = []  # the watched points' strain and stress at each commit
        self._steps: list[Step] = []  # those that led to these rows
        self._step = INSTANT

    @property
    def state(self) -> State:
        """The committed state at the points of the cells that this rank owns, cell by cell."""
        return {key: values.copy() for key, values in self._points.state.items()}

    def update(self, step: Step | None = None) -> None:
        """A trial: set `stress` and `tangent` for the present strain, one step after the commit.

        Parameters
        ----------
        step
            Its time and temperature, for a material that depends on them.

        Raises
        ------
        ConvergenceError
            If the material cannot take this step. Try a smaller one.
        """
        self._trial = None
        if step is not None and not (
            isinstance(step, Step) and np.isfinite(step).all() and step.duration >= 0
        ):
            raise InputError("step must be an fe2.Step of finite numbers, with a duration >= 0")
        refuse_timeless_models([self._material], bool(step and step.temperature_change))
        self._step = given_step(self._material, step)
        strain = stress = np.zeros((0, self._size))
        tangent = np.zeros((0, self._size, self._size))
        with sharing_cores(), together(self._comm):
            if len(self._cells):
                strain = self._strain.eval(self._mesh, self._cells).reshape(-1, self._size)
                self._points.rollback()
                stress, tangent = self._points.evaluate(strain, self._step), self._points.tangent()
        self._set_functions(stress, tangent)
        self._trial = strain, stress

    def _set_functions(self, *values: Floats) -> None:
        for function, dofs, rows in zip(
            (self.stress, self.tangent), self._point_dofs, values, strict=True
        ):
            function.x.array.reshape(-1, *rows.shape[1:])[dofs] = rows
            function.x.scatter_forward()

    def commit(self) -> None:
        """Keep the last trial."""
        if self._trial is None:
            raise InputError("there is no trial to commit: call update() first")
        strain, stress = self._trial
        self._trial = None
        if len(strain):
            self._points.commit()
        if isinstance(self._material, Approximation):
            self._record_history(strain @ self._turn.T, stress @ np.linalg.inv(self._turn))

    def _record_history(self, strain: Floats, stress: Floats) -> None:
        """The first step that loads the material decides which points are watched."""
        if not self._rows:
            norms = self._comm.allgather(np.linalg.norm(strain, axis=1))
            if not any(map(np.any, norms)):
                return
            chosen, multiplicity = candidates(np.concatenate(norms))
            chosen = chosen - sum(map(len, norms[: self._comm.rank]))
            is_local = (chosen >= 0) & (chosen < len(strain))
            self._watched, self._multiplicity = chosen[is_local], multiplicity[is_local]
            self._rows.append(np.zeros((2, is_local.sum(), self._size)))
        self._steps.append(self._step)
        self._rows.append(np.array([strain[self._watched], stress[self._watched]]))
        self._peak_strain = np.maximum(self._peak_strain, np.abs(strain).max(axis=0, initial=0))

    def check(self) -> float | None:
        """Replay some committed histories of a surrogate through the material that it stands for.

        Returns
        -------
        float or None
            The relative error in stress, or None if there is nothing to compare. A large one is
            warned of, as in a run.
        """
        if not self._rows or not isinstance(self._material, Approximation):
            return None
        form = dolfinx.fem.form(ufl.TestFunction(self.stress.function_space)[0] * self.dx)
        volume = dolfinx.fem.assemble_vector(form).array[:: self._size]
        weight = volume[self._point_dofs[0][self._watched]] * self._multiplicity
        rows, weights, peaks = zip(
            *self._comm.allgather((np.stack(self._rows, axis=1), weight, self._peak_strain)),
            strict=True,
        )
        strain, stress = np.concatenate(rows, axis=2)
        history = History(strain, stress, np.concatenate(weights), np.max(peaks, axis=0))
        if any(step != INSTANT for step in self._steps):
            history = history._replace(timeline=Timeline.through(self._steps))
        with sharing_cores():
            report = audit(self._material, history, True, self._comm)
        for text in report.warnings:
            warn(text)
        return report.material_error


def _mesh_of(material: Material, strain: Any) -> Any:
    if not isinstance(material, Material):
        raise InputError(f"{material!r} is not an fe2.Material")
    names = STRAIN_NAMES[strain_size(material)]
    if getattr(strain, "ufl_shape", None) != (len(names),):
        raise InputError(
            f"in {material.hypothesis.replace('_', ' ')}, strain must be the UFL vector "
            f"[{', '.join(names)}]"
        )
    if ufl.algorithms.extract_arguments(strain):
        raise InputError("strain must be that of your unknown, not of a test or trial function")
    if (domain := ufl.domain.extract_unique_domain(strain)) is None:
        raise InputError("strain must depend on a function or a constant of your mesh")
    return dolfinx.mesh.Mesh(domain.ufl_cargo(), domain)


def _owned_cells(mesh: Any, cells: ArrayLike | None) -> Indices:
    """Ghost cells get their values from their owners."""
    numbering = mesh.topology.index_map(mesh.topology.dim)
    given = np.arange(numbering.size_local) if cells is None else np.unique(cells)
    count = numbering.size_local + numbering.num_ghosts
    if given.size and not (given.dtype.kind in "iu" and given[0] >= 0 and given[-1] < count):
        raise InputError("cells must be this rank's numbers of cells of the mesh")
    return given[given < numbering.size_local].astype(np.int32)
