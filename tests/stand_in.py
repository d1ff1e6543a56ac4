"""A second device that computes on the CPU, to show without a GPU that code is device-clean.

    with StandIn() as stand_in:
        model.to(stand_in.device)
        stand_in.reset()
        model(x.to(stand_in.device)).backward()
        assert stand_in.synchronisations == 0

As CUDA does, it raises on mixed devices, on a CPU generator and on `.numpy()`. It has no generator of its own: draw on
the CPU and move the draws. Also as on CUDA, `index_add` adds in no fixed order, `eigh` refuses a very large batch, a
new tensor holds rubbish, and one larger than `capacity` is out of memory. It says nothing about speed.
"""

import math
import random
from collections import Counter
from contextlib import ExitStack
from functools import cache

import pytest
import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

aten = torch.ops.aten
_NAME = "standin"
_CPU = torch.device("cpu")
# CUDA takes the indices of these from the host too.
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
# The host has to wait for these, to learn a value or the shape of the result.
_WAITING = {
    aten._local_scalar_dense,
    aten._linalg_check_errors,
    aten._unique2,
    aten.allclose,
    aten.bincount,
    aten.equal,
    aten.masked_select,
    aten.nonzero,
    aten.unique_consecutive,
    aten.unique_dim,
}
_active = []
_ORDERS = random.Random(0)


class StandIn(TorchDispatchMode):
    """The device, and counts of what ran on it since `reset`.

    `calls` counts each operation that computes (views do not), and `operations` is their sum. `synchronisations`
    counts the times that the host waited, and `host_copies` lists the number of elements of each copy to the host.
    `uploads` counts the copies from it.
    """

    def __init__(self, capacity=math.inf):
        super().__init__()
        self.capacity = capacity
        if torch.cuda.is_available():
            pytest.skip("the stand-in would displace CUDA as this process's accelerator")
        _register()
        self.device = torch.device(_NAME, 0)
        self.reset()

    def reset(self):
        self.calls, self.synchronisations, self.host_copies, self.uploads = Counter(), 0, [], 0
        self.flops = 0

    @property
    def operations(self):
        return self.calls.total()

    @property
    def launches(self):
        """The operations less allocations, reads and transfers."""
        idle = sum(self.calls[name] for name in ("empty", "empty_like", "new_empty", "_local_scalar_dense"))
        return self.operations - idle - self.uploads - len(self.host_copies)

    def __enter__(self):
        self._undo = ExitStack()
        # Autograd makes its device threads once, perhaps before this device existed.
        self._undo.enter_context(torch.autograd.set_multithreading_enabled(False))
        # Moving a module then keeps its Parameter objects, as it does on CUDA.
        swap = torch.__future__.set_swap_module_params_on_conversion
        self._undo.callback(swap, torch.__future__.get_swap_module_params_on_conversion())
        swap(True)
        _active.append(self)
        self._undo.callback(_active.pop)
        return super().__enter__()

    def __exit__(self, *error):
        super().__exit__(*error)
        self._undo.close()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})


class _OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls,
            held.shape,
            strides=held.stride(),
            storage_offset=held.storage_offset(),
            dtype=held.dtype,
            device=torch.device(_NAME, 0),
        )
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})

    def __repr__(self):
        return f"on the stand-in: {self.held!r}"

    @property
    def data(self):
        return torch.Tensor.data.__get__(self)

    @data.setter
    def data(self, other):
        torch.Tensor.data.__set__(self, other)
        self.held = other.held

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("can't convert a stand-in device tensor to numpy. Use Tensor.cpu() first.")
        return self.detach().cpu().numpy()

    def tolist(self):
        return self.detach().cpu().tolist()


def _run(func, args, kwargs):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    wrappers = {id(tensor.held): tensor for tensor in tensors if isinstance(tensor, _OnDevice)}
    target = kwargs.get("device")
    to_device = bool(wrappers) if target is None else torch.device(target).type == _NAME
    if not wrappers and not to_device:
        return func(*args, **kwargs)
    _check_devices(func, args, kwargs, tensors)
    if _active:
        _count(_active[-1], func, args, to_device)
    args, kwargs = tree_map_only(_OnDevice, lambda tensor: tensor.held, (args, kwargs))
    if target is not None:
        kwargs["device"] = _CPU
    result = _as_on_cuda(func, args, kwargs)
    if not to_device:
        return result

    def wrap(held):
        if not func._schema.is_mutable or not any(held is leaf for leaf in tree_leaves((args, kwargs))):
            return _OnDevice(held)
        wrapper = wrappers.get(id(held), held)
        if (wrapper.shape, wrapper.stride()) != (held.shape, held.stride()):
            wrapper.data = _OnDevice(held)
        return wrapper

    return tree_map_only(torch.Tensor, wrap, result)


def _as_on_cuda(func, args, kwargs):
    operation = func.overloadpacket
    if operation in (aten.index_add, aten.index_add_) and args[2].ndim == 1 and args[3].ndim:
        target, axis, index, source = args
        # Reversed after a random turn, which is quicker than a shuffle and changes the order as well.
        order = torch.arange(len(index)).roll(_ORDERS.randrange(len(index) or 1)).flip(0)
        args = target, axis, index.index_select(0, order), source.index_select(axis, order)
    if operation is aten._linalg_eigh and args[0].shape[:-2].numel() >= 32_000:
        raise RuntimeError("cusolver error: CUSOLVER_STATUS_INVALID_VALUE")
    result = func(*args, **kwargs)
    if isinstance(result, torch.Tensor) and result.layout == torch.strided:
        if _active and not func.is_view and result.nbytes > _active[-1].capacity:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        if operation in (aten.empty, aten.new_empty, aten.empty_like) and result.is_floating_point():
            result.fill_(math.nan)
    return result


def _check_devices(func, args, kwargs, tensors):
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"Expected a generator on the stand-in device for {func}, but found one on the cpu.")
    if func.overloadpacket is aten.copy_ or kwargs.get("device") is not None:
        return
    if func.overloadpacket in _INDEXING:
        tensors = [arg for arg in args if isinstance(arg, torch.Tensor)]
    # A number on the host may take part, unless it is written to or indexed.
    subject = kwargs.get("out", args[0]) if func._schema.is_mutable or func.overloadpacket in _INDEXING else None
    if any(not isinstance(tensor, _OnDevice) and (tensor.ndim or tensor is subject) for tensor in tensors):
        raise RuntimeError(f"Expected all tensors to be on the same device, but {func} got the stand-in and the cpu.")


def _count(stand_in, func, args, to_device):
    operation = func.overloadpacket
    if not func.is_view and operation is not aten._unsafe_view:
        stand_in.calls[operation.__name__] += 1
    to_host = (operation is aten._to_copy and not to_device) or (operation is aten.copy_ and args[0].is_cpu)
    stand_in.uploads += (operation is aten._to_copy and args[0].is_cpu) or (operation is aten.copy_ and args[1].is_cpu)
    stand_in.flops += _flops(operation, args)
    if to_host:
        stand_in.host_copies.append(args[0].numel())
    masked = operation in _INDEXING and any(isinstance(i, _OnDevice) and i.dtype == torch.bool for i in args[1])
    stand_in.synchronisations += to_host or masked or operation in _WAITING


def _flops(operation, args):
    if operation in (aten.mm, aten.bmm, aten.addmm, aten.baddbmm, aten.baddbmm_):
        return 2 * args[-2].numel() * args[-1].shape[-1]
    if operation is aten.linalg_cholesky_ex:
        return args[0].numel() * args[0].shape[-1] / 3
    return args[0].numel() * args[1].shape[-1] if operation is aten.linalg_solve_triangular else 0


class _Backend(backend_registration._DummyBackendModule):
    """Registration cannot be undone, so outside a `StandIn` the device reports itself absent."""

    def is_available(self):
        return bool(_active)

    def device_count(self):
        return int(bool(_active))

    # Random numbers come from the CPU's generator, so the device has no state to keep.
    def get_rng_state(self, device=None):
        return torch.zeros(0, dtype=torch.uint8)

    def set_rng_state(self, state, device=None):
        pass


@cache
def _register():
    backend_registration._setup_privateuseone_for_python_backend(_NAME, backend_module=_Backend())

    # `torch.tensor(data, device=...)` and indexing by a list go round Python's dispatch, straight to these kernels.
    def empty_strided(size, stride, dtype=None, **_):
        return _OnDevice(torch.empty_strided(size, stride, dtype=dtype))

    def copy_from(source, target, non_blocking=False):
        target.held.copy_(source)
        return target

    library = torch.library.Library("aten", "IMPL")
    library.impl("empty_strided", empty_strided, "PrivateUse1")
    library.impl("_copy_from", copy_from, "PrivateUse1")
    # The cache keeps the library alive, and with it the kernels.
    return library
