"""The choice between a method's torch form and its compiled form."""

from risbc_torch.model.errors import InputError, unknown_name

ENGINES = ("auto", "torch", "compiled")


def choose_engine(engine: str) -> str:
    """The engine that will run."""
    if engine not in ENGINES:
        raise unknown_name("engine", engine, ENGINES)
    if engine == "compiled":
        raise InputError("No compiled kernel covers this request. Use the engine torch.")
    return "torch"
