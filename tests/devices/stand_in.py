"""A stand-in for a GPU: it computes on the CPU, but refuses what Apple's and NVIDIA's refuse.

That is an operation on tensors of two devices, numpy's view of its memory, float64, and adaptive
pooling between sizes that do not divide.
"""

from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

aten = torch.ops.aten
_setup_privateuseone_for_python_backend("standin")
torch.standin.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
DEVICE = torch.device("standin", 0)
CROSSING = (aten._to_copy, aten.copy_, aten.to)
INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)


class Remote(torch.Tensor):
    @staticmethod
    def __new__(cls, data):
        remote = torch.Tensor._make_wrapper_subclass(
            cls,
            data.shape,
            strides=data.stride(),
            storage_offset=data.storage_offset(),
            dtype=data.dtype,
            device=DEVICE,
        )
        remote.held = data
        return remote

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        raise RuntimeError("a tensor of the stand-in device was used outside of stand_in()")

    def tolist(self):
        return self.cpu().tolist()

    def __format__(self, spec):
        return format(self.cpu(), spec)


class _FromData(TorchFunctionMode):
    """Tensors made from Python's numbers bypass dispatch modes, so they start on the CPU."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if function is torch.Tensor.new_tensor:
            kwargs = {"dtype": args[0].dtype, "device": args[0].device, **kwargs}
            function, args = torch.tensor, args[1:]
        if function in (torch.tensor, torch.as_tensor) and (device := kwargs.pop("device", None)):
            return function(*args, **kwargs).to(device)
        if function is torch.Tensor.__getitem__ and isinstance(args[1], list):
            args = args[0], torch.tensor(args[1])
        if function is torch.Tensor.__setitem__ and isinstance(args[2], int | float):
            args = (*args[:2], torch.tensor(args[2], dtype=args[0].dtype).to(args[0].device))
        return function(*args, **kwargs)


@contextmanager
def stand_in():
    """While entered, DEVICE exists. What it yields counts the operations on it, as `used`."""
    with _FromData(), _Device() as device:
        yield device


class _Device(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.used = 0

    def _check(self, operation, args, kwargs, tensors):
        kind = operation.overloadpacket
        if "adaptive" in str(kind) and any(
            n % m for n, m in zip(args[0].shape[::-1], args[1][::-1], strict=False)
        ):
            raise RuntimeError("adaptive pooling between sizes that do not divide")
        if kind in INDEXING and isinstance(args[0], Remote):  # indices may be on the CPU
            tensors = [t for t in tensors if t.is_floating_point()]
        local = [t for t in tensors if not isinstance(t, Remote) and t.ndim]
        copying = kind in CROSSING or len(local) == len(tensors)
        if kwargs.get("generator") or (local and not copying):
            raise RuntimeError(f"{operation} mixes devices")

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        leaves = tree_leaves((args, kwargs))
        tensors = [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)]
        asked = [leaf.type == DEVICE.type for leaf in leaves if isinstance(leaf, torch.device)]
        involved = any(isinstance(t, Remote) for t in tensors)
        if not involved and not any(asked):
            return operation(*args, **kwargs)
        self.used += 1
        self._check(operation, args, kwargs, tensors)
        if operation.overloadpacket in (aten.conj, aten._conj):  # a lazy one is ignored down here
            operation = aten.conj_physical.default

        def unwrap(leaf):
            if isinstance(leaf, torch.device):
                return torch.device("cpu")
            return leaf.held if isinstance(leaf, Remote) else leaf

        result = operation(*tree_map(unwrap, args), **tree_map(unwrap, kwargs))
        given = {id(t.held if isinstance(t, Remote) else t): t for t in tensors}
        if asked and not any(asked):
            return result.clone()

        def wrap(leaf):
            if not isinstance(leaf, torch.Tensor):
                return leaf
            if operation._schema.is_mutable and id(leaf) in given:
                return given[id(leaf)]
            if leaf.dtype in (torch.float64, torch.complex128):
                raise TypeError(f"{operation} makes {leaf.dtype} on a device without it")
            with torch.inference_mode(leaf.is_inference()):
                return Remote(leaf if involved else leaf.clone())

        return tree_map(wrap, result)
