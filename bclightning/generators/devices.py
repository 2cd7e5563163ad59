"""What not every device can do."""

from torch import Tensor


def fully_supported(tensor: Tensor) -> bool:
    """Whether its device has float64 and all of torch's operations. Apple's MPS, for one, has neither."""
    return tensor.is_cpu or tensor.is_cuda


def where_supported(tensor: Tensor) -> Tensor:
    """`tensor` on its own device if that is fully supported, and otherwise on the CPU."""
    return tensor if fully_supported(tensor) or not has_values(tensor) else tensor.cpu()


def has_values(tensor: Tensor) -> bool:
    """A plain meta tensor has only a shape. A subclass that reports that device may keep values elsewhere."""
    return not tensor.is_meta or type(tensor) is not Tensor
