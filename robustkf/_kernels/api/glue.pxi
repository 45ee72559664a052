# Needs api/call.pxi.
#
# The door from Python to the kernels: dictionaries become the Arguments of call.pxi.

from cpython.pycapsule cimport PyCapsule_CheckExact, PyCapsule_GetName, PyCapsule_GetPointer
from cpython.unicode cimport PyUnicode_AsUTF8
from libc.stdlib cimport calloc


cdef int view(Array* array, cnp.ndarray values, bint writable) except -1:
    """Describe an aligned array of 3 axes. The caller keeps it alive."""
    cdef int kind = cnp.PyArray_TYPE(values)
    if not (
        values.ndim == 3 and kind in (cnp.NPY_DOUBLE, cnp.NPY_FLOAT, cnp.NPY_BOOL)
        and (cnp.PyArray_ISBEHAVED(values) if writable else cnp.PyArray_ISBEHAVED_RO(values))
    ):
        raise TypeError("the core takes aligned float or bool arrays of 3 axes")
    array.data = cnp.PyArray_BYTES(values)
    array.kind = b"d" if kind == cnp.NPY_DOUBLE else b"f" if kind == cnp.NPY_FLOAT else b"?"
    array.rows, array.steps, array.width = values.shape[0], values.shape[1], values.shape[2]
    array.series = values.strides[0] if array.rows > 1 else 0
    array.step = values.strides[1] if array.steps > 1 else 0
    array.item = values.strides[2] if array.width > 1 else cnp.PyArray_ITEMSIZE(values)
    return 0


cdef int read_arguments(Arguments* arguments, dict named, bint writable) except -1:
    cdef Argument* argument
    arguments.items = <Argument*>calloc(len(named) + 1, sizeof(Argument))
    if arguments.items == NULL:
        raise MemoryError()
    for name, value in named.items():
        argument = &arguments.items[arguments.count]
        argument.name = PyUnicode_AsUTF8(name)
        if value is None:
            argument.kind = IS_NONE
        elif cnp.PyArray_Check(value):
            argument.kind = IS_ARRAY
            view(&argument.array, value, writable)
        elif isinstance(value, str):
            argument.kind, argument.pointer = IS_WORD, PyUnicode_AsUTF8(value)
        elif PyCapsule_CheckExact(value):
            argument.kind = IS_KERNEL
            argument.pointer = PyCapsule_GetPointer(value, PyCapsule_GetName(value))
        else:
            argument.kind, argument.number = IS_NUMBER, value
        arguments.count += 1
    return 0


cdef class Prepared:
    """A Call, and the Python objects that it points into."""

    cdef Call call
    cdef tuple owners

    def __cinit__(self, dict inputs, dict outputs, idx first, idx end):
        self.owners, self.call.first, self.call.end = (inputs, outputs), first, end
        read_arguments(&self.call.inputs, inputs, False)
        read_arguments(&self.call.outputs, outputs, True)

    def __dealloc__(self):
        free(self.call.inputs.items)
        free(self.call.outputs.items)

    cdef dict replies(self):
        """What the kernel answered. A failure on the data adds its kind, series and step."""
        cdef idx i
        cdef Failure failure = self.call.failure
        if failure.ending == NO_MEMORY:
            raise MemoryError("There is no room for the working memory.")
        if failure.ending == MISFIT:
            raise ValueError(f"its {failure.argument.decode()} does not fit the model")
        found = {}
        for i in range(self.call.reply_count):
            found[self.call.replies[i].name.decode()] = self.call.replies[i].value
        if failure.ending != FINE:
            kinds = {INFINITE_DATA: "infinite", NOT_FINITE: "overflow", STOPPED: "stopped"}
            found.update(failure=kinds[failure.ending], series=failure.series, step=failure.step)
        return found


def run(kernel, dict inputs, dict outputs, idx first, idx end, cnp.ndarray control):
    """Run a kernel on the series from `first` to `end`, without the GIL; return its replies.

    Inputs are arrays by (series, step, item), numbers, words, other kernels or None. `control` is
    None or int64 words: a request to stop, and a count of the steps done.
    """
    cdef Kernel function = <Kernel>PyCapsule_GetPointer(kernel, NULL)
    cdef Prepared prepared = Prepared.__new__(Prepared, inputs, outputs, first, end)
    if control is not None:
        prepared.call.control = <int64_t*>cnp.PyArray_DATA(control)
    with nogil:
        function(&prepared.call)
    return prepared.replies()
