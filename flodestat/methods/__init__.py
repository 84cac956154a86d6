"""The values of ``fit(method=...)``. Nothing outside this package asks which one it has."""

from flodestat.methods.method import Method
from flodestat.methods.published import Published

METHODS: dict[str, Method] = {"em": Method(), "published": Published()}
