"""Which kind of device the work goes to."""

import jax


def platform() -> str:
    """That of the default device, also within `jax.default_device`."""
    device = jax.default_device.value or jax.devices()[0]
    return device if isinstance(device, str) else device.platform


def on_cpu() -> bool:
    """Whether to choose the methods that suit a few cores, and not those for an accelerator."""
    if jax.default_device.value is None:
        return jax.default_backend() == "cpu"
    return platform() == "cpu"
