"""Compiling UFL forms, with the user's options and errors that name a remedy."""

from collections.abc import Sequence
from dataclasses import dataclass

import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap
from ufl.algorithms.check_arities import ArityMismatch

from dolfinx_slod._errors import SLODError


@dataclass(frozen=True)
class Compiler:
    """The keywords of :func:`dolfinx.fem.form`."""

    form_compiler_options: dict | None = None
    jit_options: dict | None = None
    entity_maps: Sequence[EntityMap] | None = None

    def __post_init__(self) -> None:
        maps = self.entity_maps or []
        if not isinstance(maps, Sequence) or not all(isinstance(m, EntityMap) for m in maps):
            raise SLODError("entity_maps must be a list of the maps that create_submesh returns.")

    def compile(self, form: ufl.Form) -> fem.Form:
        """``fem.form``, with its errors raised as :class:`SLODError`."""
        try:
            # dolfinx writes into the dictionaries that it is given.
            return fem.form(
                form,
                form_compiler_options=dict(self.form_compiler_options or {}),
                jit_options=dict(self.jit_options or {}),
                entity_maps=self.entity_maps,
            )
        except (ArityMismatch, ValueError, TypeError, AssertionError, RuntimeError) as error:
            # The first rank compiles, so it alone knows the cause.
            cause = form.ufl_domains()[0].ufl_cargo().comm.bcast(f"{type(error).__name__}: {error}")
            raise SLODError(
                f"A form cannot be compiled ({cause}). It must be real, not complex, be linear in "
                "its trial and test functions, use one set of tags for each kind of measure, and "
                "have an entry in entity_maps for each other mesh."
            ) from error
