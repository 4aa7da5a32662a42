/* Vectors of LANES floats, in the notation that GCC and Clang share. */
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")

typedef float Vector __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef int Flags __attribute__((vector_size(4 * LANES)));
typedef struct { Vector re, im; } Complex;

#if LANES == 16
#define EACH(f) f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7), \
                f(8), f(9), f(10), f(11), f(12), f(13), f(14), f(15)
#elif LANES == 8
#define EACH(f) f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7)
#else
#define EACH(f) f(0), f(1), f(2), f(3)
#endif

#ifdef __clang__
#define SHUFFLE(a, b, pattern) __builtin_shufflevector(a, b, EACH(pattern))
#else
#define SHUFFLE(a, b, pattern) __builtin_shuffle(a, b, (Flags){EACH(pattern)})
#endif
#define EVEN(i) 2 * i
#define ODD(i) 2 * i + 1
#define ZIP_LOW(i) i / 2 + i % 2 * LANES
#define ZIP_HIGH(i) ZIP_LOW(i) + LANES / 2

INLINE Vector *at(const float *address) { return (Vector *)address; }
INLINE int smaller(int a, int b) { return a < b ? a : b; }
INLINE int vectors_for(int count) { return (count + LANES - 1) / LANES; }

/* Goes through at least LANES values. The last vector overlaps the one before, so none is partial. */
#define OVERLAPPING_VECTORS(k, count) \
    for (int next = 0, k; k = smaller(next, (count) - LANES), next < (count); next += LANES)

static void *allocate(size_t vectors) {
    void *memory;
    return posix_memalign(&memory, 64, vectors * sizeof(Vector)) ? NULL : memory;
}

/* Transposes LANES vectors, which lie `step` vectors apart on both sides. */
#if LANES == 8
/* AVX2 shuffles quickly only within each half of a vector, so halves change places as they load. */
#define PAIR_LOW(i) i / 4 * 4 + i % 4 / 2 + i % 2 * LANES
#define PAIR_HIGH(i) PAIR_LOW(i) + 2

INLINE void transpose(const Vector *from, Vector *to, int step) {
    UNROLLED for (int half = 0; half < 2; half++) {
        Vector rows[4], zipped[4];
        UNROLLED for (int i = 0; i < 4; i++) {
            const float *low = (const float *)(from + i * step) + 4 * half;
            __m256 lower = _mm256_castps128_ps256(_mm_loadu_ps(low));
            rows[i] = _mm256_insertf128_ps(lower, _mm_loadu_ps(low + 4 * step * LANES), 1);
        }
        UNROLLED for (int round = 0; round < 2; round++) {
            UNROLLED for (int i = 0; i < 2; i++) {
                zipped[2 * i] = SHUFFLE(rows[i], rows[i + 2], PAIR_LOW);
                zipped[2 * i + 1] = SHUFFLE(rows[i], rows[i + 2], PAIR_HIGH);
            }
            UNROLLED for (int i = 0; i < 4; i++) rows[i] = zipped[i];
        }
        UNROLLED for (int i = 0; i < 4; i++) to[(4 * half + i) * step] = rows[i];
    }
}
#else
INLINE void transpose(const Vector *from, Vector *to, int step) {
    Vector rows[LANES], zipped[LANES];
    UNROLLED for (int i = 0; i < LANES; i++) rows[i] = from[i * step];
    UNROLLED for (int round = 0; round < __builtin_ctz(LANES); round++) {
        UNROLLED for (int i = 0; i < LANES / 2; i++) {
            zipped[2 * i] = SHUFFLE(rows[i], rows[i + LANES / 2], ZIP_LOW);
            zipped[2 * i + 1] = SHUFFLE(rows[i], rows[i + LANES / 2], ZIP_HIGH);
        }
        UNROLLED for (int i = 0; i < LANES; i++) rows[i] = zipped[i];
    }
    UNROLLED for (int i = 0; i < LANES; i++) to[i * step] = rows[i];
}
#endif

INLINE Vector choose(Flags test, Vector yes, Vector no) {
    return (Vector)((test & (Flags)yes) | (~test & (Flags)no));
}

INLINE Vector every(float x) { return x - (Vector){0}; }

/* Both keep a NaN. */
#if LANES == 8
INLINE Vector at_least(Vector x, Vector least) { return _mm256_max_ps(least, x); }
INLINE Vector at_most(Vector x, Vector most) { return _mm256_min_ps(most, x); }
#else
INLINE Vector at_least(Vector x, Vector least) { return choose(x < least, least, x); }
INLINE Vector at_most(Vector x, Vector most) { return choose(x > most, most, x); }
#endif
INLINE Vector clipped(Vector x, Vector most) { return at_least(at_most(x, most), -most); }

INLINE Complex add(Complex a, Complex b) { return (Complex){a.re + b.re, a.im + b.im}; }
INLINE Complex subtract(Complex a, Complex b) { return (Complex){a.re - b.re, a.im - b.im}; }

INLINE Complex multiply(Complex a, Complex b) {
    return (Complex){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

INLINE Complex conjugate(Complex a) { return (Complex){a.re, -a.im}; }
INLINE Complex times(Complex a, Vector factor) { return (Complex){a.re * factor, a.im * factor}; }
INLINE Vector squared(Complex a) { return a.re * a.re + a.im * a.im; }

INLINE Complex turn(Complex a, float re, float im) {
    return (Complex){a.re * re - a.im * im, a.re * im + a.im * re};
}
