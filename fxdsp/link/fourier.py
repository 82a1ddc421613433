"""Whole steps of the split-step Fourier method (SSFM) in one compiled kernel, with its FFTs built in.

The FFT is Cooley-Tukey's, in stages of prime radix and of radix 4. The Kerr step does not care in what order
the time samples come. So the transforms work in place and skip the digit reversal: decimation in frequency on
the way to the field, and the same stages backwards on the way to the spectrum. After the first, outer, stages
a transform falls into parts that fit the fastest cache, and each part goes to the field and back before the
next. The last four stages have their butterflies inside a vector of 16 lanes.

`rows` has a row for each polarization of each block: x, then y. Between steps a row is planar: a vector of
re, then one of im.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from fxdsp.kernels.memory import aligned_copy
from fxdsp.link.pointwise import as_rows
from fxdsp.support.arrays import ComplexArray, FloatArray, IntArray
from fxdsp.support.simd import WIDTH, Vector, exchange, inlined, kernel, load, phasor, store, unzip, zip_up
from fxdsp.support.threads import parallel_map, pieces

Complex = tuple[Vector, Vector]
"""The real and the imaginary parts of a vector of samples."""
Two = tuple[Complex, Complex]
_PART_SAMPLES = 1024
_LONG_SAMPLES = 2**14
"""Beyond this length a transform starts with radix 4, so that two or four threads get equal shares."""
_LEG_SAMPLES = 256
"""How much of each of the first stage's legs stays in the cache, from one transform to the next."""
_LARGE_PRIMES = (13, 11, 7, 5)
"""With 2 and 3, these are the factors of any chain's `samples_per_symbol`."""
_SIN_60_DEG = math.sqrt(0.75)


class _Plan(NamedTuple):
    """All twiddle factors in one planar row, and a row of `_Stage`'s fields for each stage.

    `roots[r, k]` is (cos, sin) of 2π·k/r, for the stages of a large prime radix r.
    """

    twiddles: FloatArray
    stages: IntArray
    roots: FloatArray


class _Stage(NamedTuple):
    """A stage of the FFT, whose butterflies each have `radix` legs that are `stride` samples apart."""

    radix: int
    stride: int
    first_twiddle: int


class _Stretch(NamedTuple):
    """The samples from `start` to `stop` of one block, whose polarizations are row `x` and the next.

    Of each leg of a stage's butterflies, only the samples from `leg_start` to `leg_stop` are meant.
    """

    x: int
    start: int
    stop: int
    leg_start: int
    leg_stop: int


def can_compile(samples: int, dtype: np.dtype) -> bool:
    """Tell whether `advance` takes such spectra: single precision, and 32 times primes up to 13 long."""
    is_smooth = (6 * math.prod(_LARGE_PRIMES)) ** 32 % samples == 0
    return dtype == np.complex64 and samples % (2 * WIDTH) == 0 and is_smooth


def advance(
    spectra: ComplexArray, operators: Sequence[ComplexArray], rad_per_w: FloatArray, threads: int = 1
) -> None:
    """Multiply spectra, (blocks, 2, n), in place by each linear operator, and after it apply a Kerr step.

    An operator is a diagonal, (1, n), or a 2×2 matrix, (4, n). Several `threads` share each block, and give
    the same bits as one.
    """
    rows = as_rows(spectra)
    samples = spectra.shape[-1]
    plan = _plan(samples)
    first = _Stage(*plan.stages[0])
    leg_shares = _shares(first.stride, WIDTH, threads)
    sample_shares = _shares(samples, max(first.stride, 2 * WIDTH), threads)

    def on_all(shares: list[slice], work: Callable[[int, int], None]) -> None:
        parallel_map(lambda share: work(share.start, share.stop), shares)

    _reorder(rows, to_planar=True)
    no_operator = np.empty((0, 0), np.float32)
    is_in_transform = False
    for operator, weight in zip(operators, rad_per_w.tolist(), strict=True):
        transforms = (is_in_transform, weight != 0)
        on_all(leg_shares, partial(_outer_part, rows, operator.view(np.float32), transforms, tuple(plan)))
        is_in_transform = weight != 0
        if is_in_transform:
            on_all(sample_shares, partial(_inner_part, rows, weight, tuple(plan)))
    if is_in_transform:
        on_all(leg_shares, partial(_outer_part, rows, no_operator, (True, False), tuple(plan)))
    _reorder(rows, to_planar=False)


def _shares(count: int, unit: int, threads: int) -> list[slice]:
    """Cut range(count) into at most `threads` slices of whole units."""
    return pieces(count, unit * math.ceil(count / unit / threads))


@lru_cache(2)
def _plan(samples: int) -> _Plan:
    """Factor a transform into stages. Leg k of butterfly n has the twiddle exp(2πj·k·n/(radix·stride))."""
    lane_strides = np.array([[8], [4], [2]])
    cycles = [(np.arange(WIDTH) % lane_strides / (2 * lane_strides)).ravel()]
    stages = []
    length = samples
    while radix := next((r for r in (*_LARGE_PRIMES, 3, 4, 2) if length % (r * WIDTH) == 0), 0):
        if radix == 4 and (length // WIDTH).bit_length() % 2 == 0:
            radix = 2  # early, so that the parts come out as long as they may be
        if length == samples > _LONG_SAMPLES and samples % (8 * WIDTH) == 0:
            radix = 4
        stride = length // radix
        stages.append(_Stage(radix, stride, first_twiddle=sum(map(len, cycles))))
        cycles.append(np.outer(np.arange(1, radix), np.arange(stride)).ravel() / length)
        length = stride
    twiddles = as_rows(aligned_copy(np.exp(2j * np.pi * np.concatenate(cycles)).astype(np.complex64)))
    _reorder(twiddles, to_planar=True)
    radices = np.arange(max(_LARGE_PRIMES) + 1)
    angles = 2 * np.pi * radices / np.maximum(radices, 1)[:, None]
    roots = np.stack([np.cos(angles), np.sin(angles)], axis=-1).astype(np.float32)
    return _Plan(twiddles, np.array(stages), roots)


@kernel
def _reorder(rows: FloatArray, to_planar: bool) -> None:
    for row in range(len(rows)):
        for n in range(0, rows.shape[1] // 2, WIDTH):
            first, second = _get(rows, row, n)
            _put(rows, row, n, unzip(first, second) if to_planar else zip_up(first, second))


@kernel
def _outer_part(  # noqa: PLR0917
    rows: FloatArray,
    operator: FloatArray,
    transforms: tuple[bool, bool],
    plain_plan: tuple[Any, ...],
    leg_start: int,
    leg_stop: int,
) -> None:
    """Do what lies around the linear operator, for this part of each leg of the first stage.

    That is the last stage of the FFT before it, and the first stage of the inverse FFT after it, each if
    `transforms` says so. An empty operator is left out.
    """
    plan = _Plan(*plain_plan)
    ends_transform, starts_transform = transforms
    stage = _stage(plan.stages, 0)
    legs = np.empty((1, 2 * WIDTH * len(plan.roots)), np.float32)
    to_field: Any = np.intp(1)  # for each literal, Numba would compile the butterflies again
    for x in range(0, len(rows), 2):
        for start in range(leg_start, leg_stop, _LEG_SAMPLES):
            stretch = _Stretch(x, 0, rows.shape[1] // 2, start, min(start + _LEG_SAMPLES, leg_stop))
            if ends_transform:
                _butterflies(rows, stretch, stage, plan, legs, -to_field)
            if len(operator):
                for leg in range(0, stretch.stop, stage.stride):
                    _multiply(rows, x, operator, leg + stretch.leg_start, leg + stretch.leg_stop)
            if starts_transform:
                _butterflies(rows, stretch, stage, plan, legs, to_field)


@kernel
def _inner_part(
    rows: FloatArray, rad_per_w: float, plain_plan: tuple[Any, ...], first: int, last: int
) -> None:
    """Do the inverse FFT's other stages, the Kerr step, and those stages backwards, on some samples."""
    plan = _Plan(*plain_plan)
    stages = plan.stages
    part = _part_samples(stages)
    legs = np.empty((1, 2 * WIDTH * len(plan.roots)), np.float32)
    to_field: Any = np.intp(1)
    for x in range(0, len(rows), 2):
        for start in range(first, last, part):
            stop = start + part
            # An outer stage is due when the first of its parts is, and again after the last of them.
            for index in range(1, len(stages)):
                stage = _stage(stages, index)
                length = max(stage.radix * stage.stride, part)
                if start % length == 0:
                    stretch = _Stretch(x, start, start + length, 0, stage.stride)
                    _butterflies(rows, stretch, stage, plan, legs, to_field)
            _kerr_step(rows, _Stretch(x, start, stop, 0, 0), plan.twiddles, rad_per_w)
            for index in range(len(stages) - 1, 0, -1):
                stage = _stage(stages, index)
                length = max(stage.radix * stage.stride, part)
                if stop % length == 0:
                    stretch = _Stretch(x, stop - length, stop, 0, stage.stride)
                    _butterflies(rows, stretch, stage, plan, legs, -to_field)


@inlined
def _stage(stages: IntArray, index: int) -> _Stage:
    return _Stage(stages[index, 0], stages[index, 1], stages[index, 2])


@inlined
def _part_samples(stages: IntArray) -> int:
    """Return the length of the longest inner transforms that fit the cache: two vectors at the least."""
    index = 0
    while _stage(stages, index).stride > _PART_SAMPLES:
        index += 1
    return max(_stage(stages, index).stride, 2 * WIDTH)


@inlined
def _get(rows: FloatArray, row: int, n: int) -> Complex:
    return load(rows, row, 2 * n), load(rows, row, 2 * n + WIDTH)


@inlined
def _put(rows: FloatArray, row: int, n: int, value: Complex) -> None:
    store(rows, row, 2 * n, value[0])
    store(rows, row, 2 * n + WIDTH, value[1])


@inlined
def _plus(a: Complex, b: Complex) -> Complex:
    return a[0] + b[0], a[1] + b[1]


@inlined
def _butterfly(a: Complex, b: Complex) -> tuple[Complex, Complex]:
    """Return a + b and a − b."""
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@inlined
def _times(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] - a[1] * b[1], a[1] * b[0] + a[0] * b[1]


@inlined
def _times_conjugate(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] + a[1] * b[1], a[1] * b[0] - a[0] * b[1]


@inlined
def _multiply(rows: FloatArray, x: int, operator: FloatArray, start: int, stop: int) -> None:
    """Apply a linear operator, whose rows are interleaved and not planar, to a part of one spectrum."""
    for n in range(start, stop, WIDTH):
        in_x = _get(rows, x, n)
        in_y = _get(rows, x + 1, n)
        xx = unzip(*_get(operator, 0, n))
        if len(operator) == 1:
            out_x = _times(in_x, xx)
            out_y = _times(in_y, xx)
        else:
            xy = unzip(*_get(operator, 1, n))
            out_x = _plus(_times(in_x, xx), _times(in_y, xy))
            yx = unzip(*_get(operator, 2, n))
            yy = unzip(*_get(operator, 3, n))
            out_y = _plus(_times(in_x, yx), _times(in_y, yy))
        _put(rows, x, n, out_x)
        _put(rows, x + 1, n, out_y)


@inlined
def _butterflies(  # noqa: PLR0917
    rows: FloatArray, stretch: _Stretch, stage: _Stage, plan: _Plan, legs: FloatArray, sign: int
) -> None:
    """Do a stage whose legs are whole vectors. `legs` is scratch for those of one butterfly.

    A butterfly is a DFT of `radix` points with the kernel exp(sign·2πj/radix). `sign` is 1 on the way to the
    field, and −1 on the way back.
    """
    if stage.radix > 4:
        _large_butterflies(rows, stretch, stage, plan, legs, sign)
    else:
        _small_butterflies(rows, stretch, stage, plan.twiddles, sign)


@inlined
def _large_butterflies(  # noqa: PLR0917
    rows: FloatArray, stretch: _Stretch, stage: _Stage, plan: _Plan, legs: FloatArray, sign: int
) -> None:
    """Do a stage of a large prime radix, by the DFT's definition."""
    radix, stride, first_twiddle = stage
    for row in range(stretch.x, stretch.x + 2):
        for base in range(stretch.start, stretch.stop, radix * stride):
            for n in range(stretch.leg_start, stretch.leg_stop, WIDTH):
                at = base + n
                twiddle = first_twiddle + n - stride
                for k in range(1, radix):
                    leg = _get(rows, row, at + k * stride)
                    _put(legs, 0, k * WIDTH, _twiddle_in(leg, plan.twiddles, twiddle + k * stride, sign))
                first_leg = _get(rows, row, at)
                for k in range(radix):
                    result = first_leg
                    power = 0
                    for other in range(1, radix):
                        power += k if power + k < radix else k - radix
                        root = (plan.roots[radix, power, 0], sign * plan.roots[radix, power, 1])
                        result = _plus(result, _times(_get(legs, 0, other * WIDTH), root))
                    if k:
                        result = _twiddle_out(result, plan.twiddles, twiddle + k * stride, sign)
                    _put(rows, row, at + k * stride, result)


@inlined
def _small_butterflies(
    rows: FloatArray, stretch: _Stretch, stage: _Stage, twiddles: FloatArray, sign: int
) -> None:
    """Do a stage of radix 2, 3 or 4, whose legs are a, b, c and d."""
    stride = stage.stride
    for row in range(stretch.x, stretch.x + 2):
        for base in range(stretch.start, stretch.stop, stage.radix * stride):
            for n in range(stretch.leg_start, stretch.leg_stop, WIDTH):
                at = base + n
                twiddle = stage.first_twiddle + n
                a = _get(rows, row, at)
                b = _twiddle_in(_get(rows, row, at + stride), twiddles, twiddle, sign)
                if stage.radix == 2:
                    a, b = _butterfly(a, b)
                else:
                    c = _twiddle_in(_get(rows, row, at + 2 * stride), twiddles, twiddle + stride, sign)
                    if stage.radix == 3:
                        a, b, c = _radix_3(a, b, c, sign)
                    else:
                        last_twiddle = twiddle + 2 * stride
                        d = _twiddle_in(_get(rows, row, at + 3 * stride), twiddles, last_twiddle, sign)
                        a, b, c, d = _radix_4(a, b, c, d, sign)
                        _put(rows, row, at + 3 * stride, _twiddle_out(d, twiddles, last_twiddle, sign))
                    _put(rows, row, at + 2 * stride, _twiddle_out(c, twiddles, twiddle + stride, sign))
                _put(rows, row, at + stride, _twiddle_out(b, twiddles, twiddle, sign))
                _put(rows, row, at, a)


@inlined
def _radix_3(a: Complex, b: Complex, c: Complex, sign: int) -> tuple[Complex, Complex, Complex]:
    """Return the DFT of three points: a + b + c, and a − (b + c)/2 ± sign·j·sin 60°·(b − c)."""
    total, difference = _butterfly(b, c)
    middle = (a[0] - total[0] * 0.5, a[1] - total[1] * 0.5)
    sine = sign * _SIN_60_DEG
    first = _plus(a, total)
    second, third = _butterfly(middle, (difference[1] * -sine, difference[0] * sine))
    return first, second, third


@inlined
def _radix_4(
    a: Complex, b: Complex, c: Complex, d: Complex, sign: int
) -> tuple[Complex, Complex, Complex, Complex]:
    """Return the DFT of four points: (a + c) ± (b + d), and (a − c) ± sign·j·(b − d)."""
    a_plus_c, a_minus_c = _butterfly(a, c)
    b_plus_d, b_minus_d = _butterfly(b, d)
    first, third = _butterfly(a_plus_c, b_plus_d)
    second, fourth = _butterfly(a_minus_c, (b_minus_d[1] * -sign, b_minus_d[0] * sign))
    return first, second, third, fourth


@inlined
def _twiddle_in(value: Complex, twiddles: FloatArray, index: int, sign: int) -> Complex:
    """On the way back to the spectrum, a leg gets its conjugate twiddle before the butterfly."""
    return value if sign > 0 else _times_conjugate(value, _get(twiddles, 0, index))


@inlined
def _twiddle_out(value: Complex, twiddles: FloatArray, index: int, sign: int) -> Complex:
    """On the way to the field, a leg gets its twiddle after the butterfly."""
    return _times(value, _get(twiddles, 0, index)) if sign > 0 else value


@inlined
def _kerr_step(rows: FloatArray, stretch: _Stretch, twiddles: FloatArray, rad_per_w: float) -> None:
    """Do the stages inside a vector, the Kerr step with the inverse FFT's 1/n, and those stages backwards."""
    x = stretch.x
    scale = 2 / rows.shape[1]
    for n in range(stretch.start, stretch.stop, 2 * WIDTH):
        for row in range(x, x + 2):
            _put_two(rows, row, n, _lanes_forwards(_get_two(rows, row, n), twiddles))
    for n in range(stretch.start, stretch.stop, WIDTH):
        field_x = _get(rows, x, n)
        field_y = _get(rows, x + 1, n)
        rotation = _kerr_phasor(field_x, field_y, rad_per_w, scale)
        _put(rows, x, n, _times(field_x, rotation))
        _put(rows, x + 1, n, _times(field_y, rotation))
    for n in range(stretch.start, stretch.stop, 2 * WIDTH):
        for row in range(x, x + 2):
            _put_two(rows, row, n, _lanes_backwards(_get_two(rows, row, n), twiddles))


@inlined
def _kerr_phasor(x: Complex, y: Complex, rad_per_w: float, scale: float) -> Complex:
    """Return scale·exp(j·rad_per_w·P), where P is the power of both polarizations after `scale`."""
    power = x[0] * x[0] + x[1] * x[1] + (y[0] * y[0] + y[1] * y[1])
    cos, sin = phasor(power * (rad_per_w * scale**2))
    return cos * scale, sin * scale


@inlined
def _exchanged(stride: int, two: Two) -> Two:
    """Put the legs of each butterfly inside two vectors into one lane, or back."""
    first, second = two
    re = exchange(first[0], second[0], stride)
    im = exchange(first[1], second[1], stride)
    return (re[0], im[0]), (re[1], im[1])


@inlined
def _twiddled(two: Two, twiddles: FloatArray, stage: int) -> Two:
    a, b = _butterfly(two[0], two[1])
    return a, _times(b, _get(twiddles, 0, stage * WIDTH))


@inlined
def _untwiddled(two: Two, twiddles: FloatArray, stage: int) -> Two:
    return _butterfly(two[0], _times_conjugate(two[1], _get(twiddles, 0, stage * WIDTH)))


@inlined
def _lanes_forwards(two: Two, twiddles: FloatArray) -> Two:
    """Do the four radix-2 stages inside each of two vectors. The last stage's twiddles are 1."""
    two = _twiddled(_exchanged(8, two), twiddles, 0)
    two = _twiddled(_exchanged(4, two), twiddles, 1)
    two = _twiddled(_exchanged(2, two), twiddles, 2)
    a, b = _exchanged(1, two)
    return _butterfly(a, b)


@inlined
def _lanes_backwards(two: Two, twiddles: FloatArray) -> Two:
    two = _exchanged(1, _butterfly(two[0], two[1]))
    two = _exchanged(2, _untwiddled(two, twiddles, 2))
    two = _exchanged(4, _untwiddled(two, twiddles, 1))
    return _exchanged(8, _untwiddled(two, twiddles, 0))


@inlined
def _get_two(rows: FloatArray, row: int, n: int) -> Two:
    return _get(rows, row, n), _get(rows, row, n + WIDTH)


@inlined
def _put_two(rows: FloatArray, row: int, n: int, two: Two) -> None:
    _put(rows, row, n, two[0])
    _put(rows, row, n + WIDTH, two[1])
