"""Two-scale simulation of materials.

The names below are the public interface, and load on first use.
Whatever starts with an underscore is private.
"""

from typing import TYPE_CHECKING

from fe2._runtime.lazy import export_lazily as _export_lazily

if TYPE_CHECKING:
    from fe2._cell.cell import Cell as Cell
    from fe2._drivers.boundary import Boundary as Boundary
    from fe2._drivers.loading import linear_path as linear_path
    from fe2._fem.fields import Fields as Fields
    from fe2._files.swapping import load_reduced as load_reduced
    from fe2._hosts.quadrature import QuadratureMaterial as QuadratureMaterial
    from fe2._hosts.umat import export_umat as export_umat
    from fe2._materials.elastic import Elastic as Elastic, Orthotropic as Orthotropic
    from fe2._materials.equations.implicit import ImplicitLaw as ImplicitLaw
    from fe2._materials.equations.plasticity import Plasticity as Plasticity
    from fe2._materials.family import Family as Family
    from fe2._materials.graded import Graded as Graded
    from fe2._materials.hyperelastic import Hyperelastic as Hyperelastic, NeoHooke as NeoHooke
    from fe2._materials.j2 import J2 as J2
    from fe2._materials.laminate import Laminate as Laminate
    from fe2._materials.material import Material as Material, Response as Response, State as State
    from fe2._materials.orientation import turned as turned
    from fe2._materials.step import Step as Step
    from fe2._materials.traits import Traits as Traits
    from fe2._materials.umat.law import Umat as Umat
    from fe2._materials.viscoelastic import Viscoelastic as Viscoelastic
    from fe2._materials.yield_criteria import (
        DruckerPrager as DruckerPrager,
        Hill as Hill,
        Paraboloid as Paraboloid,
    )
    from fe2._meshing.cells import layered_mesh as layered_mesh, void_mesh as void_mesh
    from fe2._meshing.images import image_mesh as image_mesh
    from fe2._meshing.lattices import lattice_mesh as lattice_mesh
    from fe2._meshing.mesh import Mesh as Mesh
    from fe2._meshing.packings import fibre_mesh as fibre_mesh, particle_mesh as particle_mesh
    from fe2._meshing.reading import read_mesh as read_mesh
    from fe2._meshing.short_fibres import short_fibre_mesh as short_fibre_mesh
    from fe2._runs.calibrating import calibrate as calibrate
    from fe2._runs.case import (
        PointCase as PointCase,
        StructureCase as StructureCase,
        load_case as load_case,
        load_family as load_family,
    )
    from fe2._runs.point import PointResult as PointResult, solve_point as solve_point
    from fe2._runs.properties import find_properties as find_properties
    from fe2._runs.structure import (
        StructureResult as StructureResult,
        solve_structure as solve_structure,
    )
    from fe2._runtime.errors import (
        AccuracyWarning as AccuracyWarning,
        ConvergenceError as ConvergenceError,
        InputError as InputError,
    )
    from fe2._runtime.mpi import world as world

_export_lazily(globals())
