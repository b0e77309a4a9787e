"""What a plugin needs beyond `fe2` itself, so that it behaves as fe2's own parts do."""

from typing import TYPE_CHECKING

from fe2._runtime.lazy import export_lazily as _export_lazily

if TYPE_CHECKING:
    from fe2._accuracy.approximation import (
        Approximation as Approximation,
        Routine as Routine,
        Trial as Trial,
    )
    from fe2._accuracy.former_defaults import as_made as as_made
    from fe2._accuracy.matching import differences as differences
    from fe2._accuracy.replays import solve_strains as solve_strains
    from fe2._cli.commands import Set as Set
    from fe2._cli.printing import print_table as print_table, print_text as print_text
    from fe2._files.parameters import parameter_values as parameter_values
    from fe2._files.tables import read_tables as read_tables
    from fe2._materials.material import needs_of as needs_of
    from fe2._materials.orientation import unturned as unturned
    from fe2._materials.voigt import STRAIN_NAMES as STRAIN_NAMES, STRESS_NAMES as STRESS_NAMES
    from fe2._pictures.figures import save_figure as save_figure
    from fe2._runs.case import family_to_learn as family_to_learn
    from fe2._runs.paths import solve_reduced as solve_reduced
    from fe2._runtime.archive import Format as Format
    from fe2._runtime.compiling import inlined as inlined, kernel as kernel
    from fe2._runtime.errors import (
        require_choice as require_choice,
        require_count as require_count,
        require_positive as require_positive,
    )
    from fe2._runtime.hdf5 import h5py as h5py
    from fe2._runtime.interrupts import note_saved as note_saved
    from fe2._runtime.jobs import job as job
    from fe2._runtime.lazy import lazy_names as lazy_names
    from fe2._runtime.mpi import on_root as on_root, together as together
    from fe2._runtime.progress import progress_bar as progress_bar, say as say
    from fe2._runtime.storage import (
        atomic as atomic,
        require_file as require_file,
        require_new as require_new,
        versions as versions,
        write_report as write_report,
    )

_export_lazily(globals())
