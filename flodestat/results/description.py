"""What ``res.model`` says of the model that was fitted."""

from __future__ import annotations

from types import SimpleNamespace

from flodestat.records.spec import Spec


class ModelDescription:
    """The names that statsmodels' tools look for in ``res.model``. It holds no data.

    Attributes
    ----------
    formula, endog_names : str
    exog_names : list of str
        The design's columns.
    data : object
        Its ``param_names`` are the index of ``params``.
    """

    def __init__(self, spec: Spec) -> None:
        self._kind, self.formula = spec.model, spec.encoder.formula
        self.endog_names, self.exog_names = spec.encoder.response, list(spec.names)
        self.data = SimpleNamespace(param_names=list(spec.parameter_names))

    def __repr__(self) -> str:
        return f"<{self._kind}: {self.formula}>"
