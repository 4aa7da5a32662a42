/* Fourier transforms of LANES signals at once, in place and of mixed radix.
 *
 * `scatter` leaves the frequencies in digit-reversed order, and `gather`, its transpose, takes
 * them in that order. A convolution therefore never sorts them.
 */

/* Arrays as long as the signals, which the first passes fetch into the cache while they compute. */
typedef const Complex *Upcoming[3];

/* GCC would load a point once for each of its uses, which makes the loads the bottleneck. */
INLINE Complex in_registers(Complex a) {
#if LANES > 4
    __asm__("" : "+v"(a.re), "+v"(a.im));
#endif
    return a;
}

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

INLINE void butterfly(int radix, Complex *v, const Axis *axis) {
    if (radix == 2) butterfly2(v, v + 1);
    else if (radix == 4) butterfly4(v);
    else if (radix == 8) butterfly8(v);
    else butterfly_odd(v, radix, axis->roots, axis->grid / radix);
}

typedef enum { SPLIT, JOIN, FILTER } Pass;
#define POINTS(k) _Pragma("GCC unroll 8") for (int k = 0; k < radix; k++)

/* Splits each run of `span` points into `radix` shorter runs, or joins them. FILTER does both to
 * the shortest runs, and in between multiplies by `transfer` and conjugates. */
INLINE void pass_of(Pass kind, int radix, Complex *v, Complex *x, const Axis *given, int span,
                    const void *other) {
    const Axis axis = *given; /* a copy, which no store can be taken to change */
    const int gap = span / radix;
    if (kind == FILTER) {
        const Vector *transfer = other;
        for (Complex *run = x; run < x + axis.grid; run += radix, transfer += radix) {
            POINTS(k) v[k] = in_registers(run[k]);
            butterfly(radix, v, &axis);
            POINTS(k) v[k].re *= transfer[k], v[k].im *= -transfer[k];
            butterfly(radix, v, &axis);
            POINTS(k) run[k] = v[k];
        }
        return;
    }
    const Complex *next = other;
    for (Complex *run = x; run < x + axis.grid; run += span) {
        POINTS(k) v[k] = in_registers(run[k * gap]);
        butterfly(radix, v, &axis);
        POINTS(k) run[k * gap] = v[k];
        const float *twiddle = axis.twiddles + 2 * (axis.grid - span);
        for (int j = 1; j < gap; j++) {
            twiddle += 2 * (radix - 1);
            if (next) {
                POINTS(k) for (size_t at = 0; at < sizeof *next; at += 64)
                    __builtin_prefetch((const char *)(next + k) + at, 0, 2);
                next += radix;
            }
            POINTS(k) {
                v[k] = in_registers(run[j + k * gap]);
                if (kind == JOIN && k) v[k] = turn(v[k], twiddle[2 * k - 2], twiddle[2 * k - 1]);
            }
            butterfly(radix, v, &axis);
            POINTS(k) {
                if (kind == SPLIT && k) v[k] = turn(v[k], twiddle[2 * k - 2], twiddle[2 * k - 1]);
                run[j + k * gap] = v[k];
            }
        }
    }
}

/* The common radices are compiled one by one, so that their points stay in registers. */
INLINE void pass(Pass kind, int radix, Complex *x, const Axis *axis, int span, const void *other) {
#define CASE(r) case r: { Complex v[r]; pass_of(kind, r, v, x, axis, span, other); break; }
    switch (radix) {
        CASE(2) CASE(3) CASE(4) CASE(5) CASE(7) CASE(8)
        default: { Complex v[LARGEST_RADIX]; pass_of(kind, radix | 1, v, x, axis, span, other); }
    }
}

/* Both leave out the passes over runs of up to `shortest` points. */
static void scatter(Complex *x, const Axis *axis, int shortest, Upcoming upcoming) {
    for (int i = 0, span = axis->grid; span > shortest; span /= axis->radices[i++])
        pass(SPLIT, axis->radices[i], x, axis, span, i < 3 ? upcoming[i] : NULL);
}

static void gather(Complex *x, const Axis *axis, int shortest, Upcoming upcoming) {
    for (int i = strlen(axis->radices), span = 1; i--;)
        if ((span *= axis->radices[i]) > shortest)
            pass(JOIN, axis->radices[i], x, axis, span, i < 3 ? upcoming[i] : NULL);
}

/* Transform, multiply by the transfer function, conjugate and transform again. */
static void filter(Complex *x, const Axis *axis, const Vector *transfer) {
    const int passes = strlen(axis->radices), last = passes ? axis->radices[passes - 1] : 1;
    scatter(x, axis, last, (Upcoming){(const Complex *)transfer});
    pass(FILTER, last, x, axis, last, transfer);
    gather(x, axis, last, (Upcoming){NULL});
}
