/* Fourier transforms of LANES signals at once, in place and of mixed radix.
 *
 * `scatter` leaves the frequencies in digit-reversed order, and `gather`, its transpose, takes
 * them in that order. A convolution therefore never sorts them.
 */

/* Arrays as long as the signals, which the first passes fetch into the cache while they compute. */
typedef const Complex *Upcoming[3];

INLINE void butterfly2(Complex *a, Complex *b) {
    Complex sum = add(*a, *b);
    *b = subtract(*a, *b), *a = sum;
}

INLINE void butterfly4(Complex *v) {
    Complex a = v[0], b = v[1], c = v[2], d = v[3];
    butterfly2(&a, &c), butterfly2(&b, &d), butterfly2(&a, &b);
    v[0] = a, v[1] = (Complex){c.re + d.im, c.im - d.re};
    v[2] = b, v[3] = (Complex){c.re - d.im, c.im + d.re};
}

INLINE void butterfly8(Complex *v) {
    const float half = 0.70710678118654752f;
    Complex even[4] = {v[0], v[2], v[4], v[6]}, odd[4] = {v[1], v[3], v[5], v[7]};
    butterfly4(even), butterfly4(odd);
    odd[1] = (Complex){(odd[1].re + odd[1].im) * half, (odd[1].im - odd[1].re) * half};
    odd[2] = (Complex){odd[2].im, -odd[2].re};
    odd[3] = (Complex){(odd[3].im - odd[3].re) * half, (odd[3].re + odd[3].im) * -half};
    UNROLLED for (int k = 0; k < 4; k++) {
        v[k] = add(even[k], odd[k]), v[k + 4] = subtract(even[k], odd[k]);
    }
}

/* Any odd radix. Outputs k and radix - k share their products. */
INLINE void butterfly_odd(Complex *v, int radix, const float *roots, int step) {
    Complex first = v[0], sums[LARGEST_RADIX / 2 + 1], differences[LARGEST_RADIX / 2 + 1];
    _Pragma("GCC unroll 3") for (int j = 1; j <= radix / 2; j++) {
        sums[j] = add(v[j], v[radix - j]), differences[j] = subtract(v[j], v[radix - j]);
        v[0] = add(v[0], sums[j]);
    }
    _Pragma("GCC unroll 3") for (int k = 1; k <= radix / 2; k++) {
        Complex even = first, odd = {0};
        int power = 0;
        _Pragma("GCC unroll 3") for (int j = 1; j <= radix / 2; j++) {
            power += power + k < radix ? k : k - radix;
            const float *root = roots + 2 * step * power;
            even.re += sums[j].re * root[0], even.im += sums[j].im * root[0];
            odd.re -= differences[j].im * root[1], odd.im += differences[j].re * root[1];
        }
        v[k] = add(even, odd), v[radix - k] = subtract(even, odd);
    }
}

/* Splits each run of `span` points into `radix` shorter runs, or joins them. */
INLINE void pass_of(int radix, Complex *v, Complex *x, const Axis *axis, int span, int joining,
                    const Complex *next) {
    const int grid = axis->grid, gap = span / radix, step = grid / span, turns = grid / radix;
    const float *roots = axis->roots;
    for (Complex *run = x; run < x + grid; run += span)
        for (int j = 0; j < gap; j++) {
            const float *twiddle = roots;
            if (next) _Pragma("GCC unroll 8") for (int k = 0; k < radix; k++, next++)
                __builtin_prefetch(&next->re, 0, 2), __builtin_prefetch(&next->im, 0, 2);
            _Pragma("GCC unroll 8") for (int k = 0; k < radix; k++, twiddle += 2 * j * step) {
                v[k] = run[j + k * gap];
                if (joining && j && k) v[k] = turn(v[k], twiddle[0], twiddle[1]);
            }
            if (radix == 2) butterfly2(v, v + 1);
            else if (radix == 4) butterfly4(v);
            else if (radix == 8) butterfly8(v);
            else butterfly_odd(v, radix, roots, turns);
            twiddle = roots;
            _Pragma("GCC unroll 8") for (int k = 0; k < radix; k++, twiddle += 2 * j * step)
                run[j + k * gap] = !joining && j && k ? turn(v[k], twiddle[0], twiddle[1]) : v[k];
        }
}

/* The common radices are compiled one by one, so that their points stay in registers. */
INLINE void pass(int radix, Complex *x, const Axis *axis, int span, int joining,
                    const Complex *next) {
#define CASE(r) case r: { Complex v[r]; pass_of(r, v, x, axis, span, joining, next); break; }
    switch (radix) {
        CASE(2) CASE(3) CASE(4) CASE(5) CASE(7) CASE(8)
        default: { Complex v[LARGEST_RADIX]; pass_of(radix | 1, v, x, axis, span, joining, next); }
    }
}

static void scatter(Complex *x, const Axis *axis, Upcoming upcoming) {
    for (int i = 0, span = axis->grid; axis->radices[i]; span /= axis->radices[i++])
        pass(axis->radices[i], x, axis, span, 0, i < 3 ? upcoming[i] : NULL);
}

static void gather(Complex *x, const Axis *axis, Upcoming upcoming) {
    for (int i = strlen(axis->radices), span = 1; i--;)
        pass(axis->radices[i], x, axis, span *= axis->radices[i], 1, i < 3 ? upcoming[i] : NULL);
}
