/* Elementary functions of a vector, good to a few units in the last place of their largest term. */

/* For positive, normal numbers: x = m·2^e with m near 1, and log m = 2·atanh((m - 1)/(m + 1)). */
INLINE Vector logarithm(Vector x) {
    Flags exponent = ((Flags)x - 0x3f3504f3) >> 23; /* the bits of √½ */
    Vector m = (Vector)((Flags)x - exponent * (1 << 23)), s = (m - 1) / (m + 1), q = s * s;
    Vector series = 2 + q * (2.f / 3 + q * (2.f / 5 + q * (2.f / 7 + q * (2.f / 9))));
    return __builtin_convertvector(exponent, Vector) * 0.69314718f + s * series;
}

/* x = e·log 2 + r, held to ±87. Adding 1.5·2²³ rounds e into the lowest bits. */
INLINE Vector exponential(Vector x) {
    x = clipped(x, every(87));
    const Vector rounded = x * 1.44269504f + 12582912.f, e = rounded - 12582912.f;
    const Vector r = x - e * 0.693359375f + e * 2.12194440e-4f;
    const Vector tail = 1.f / 24 + r * (1.f / 120 + r * (1.f / 720 + r * (1.f / 5040)));
    const Flags exponent = ((Flags)rounded + 127) & 255;
    return (1 + r * (1 + r * (0.5f + r * (1.f / 6 + r * tail)))) * (Vector)(exponent << 23);
}

INLINE Vector hyperbolic_tangent(Vector x) {
    return 1 - 2 / (exponential(2 * x) + 1);
}

INLINE Vector square_root(Vector x) {
#if LANES == 16
    return _mm512_sqrt_ps(x);
#elif LANES == 8
    return _mm256_sqrt_ps(x);
#else
    return (Vector){__builtin_sqrtf(x[0]), __builtin_sqrtf(x[1]), __builtin_sqrtf(x[2]), __builtin_sqrtf(x[3])};
#endif
}
