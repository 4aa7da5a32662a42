/* Going through a tile of voxels in planes of real or complex numbers. */
#define TILE (VOXELS_PER_TILE / LANES)

/* The first `count` floats, if there are fewer than a vector holds. A call of memcpy, even one that
 * is never reached, would drive the caller's vectors out of their registers. */
INLINE Vector load(const float *from, int count) {
    if (__builtin_expect(count >= LANES, 1)) return *(const Vector *)from;
#if LANES == 16
    return _mm512_maskz_loadu_ps(count > 0 ? (1 << count) - 1 : 0, from);
#elif LANES == 8
    return _mm256_maskload_ps(from, (__m256i)((Flags){0, 1, 2, 3, 4, 5, 6, 7} < count));
#else
    return (Vector){count > 0 ? from[0] : 0, count > 1 ? from[1] : 0, count > 2 ? from[2] : 0, 0};
#endif
}

INLINE void store(float *to, Vector values, int count) {
    if (__builtin_expect(count >= LANES, 1)) *(Vector *)to = values;
#if LANES == 16
    else _mm512_mask_storeu_ps(to, count > 0 ? (1 << count) - 1 : 0, values);
#elif LANES == 8
    else _mm256_maskstore_ps(to, (__m256i)((Flags){0, 1, 2, 3, 4, 5, 6, 7} < count), values);
#else
    else UNROLLED for (int i = 0; i < LANES; i++) if (i < count) to[i] = values[i];
#endif
}

INLINE Complex load_complex(const float *from, int count) {
    Vector a = load(from, 2 * count), b = load(from + LANES, 2 * count - LANES);
    return (Complex){SHUFFLE(a, b, EVEN), SHUFFLE(a, b, ODD)};
}

INLINE void store_complex(float *to, Complex values, int count) {
    store(to, SHUFFLE(values.re, values.im, ZIP_LOW), 2 * count);
    store(to + LANES, SHUFFLE(values.re, values.im, ZIP_HIGH), 2 * count - LANES);
}

/* Starts to bring vectors into the cache. The address need not be valid. */
INLINE void prefetch(const float *address, int vectors) {
    for (int k = 0; k < vectors * LANES; k += 16) __builtin_prefetch(address + k, 0, 2);
}

/* The address of a voxel that has `parts` floats. A tile's share of a plane is too short for
 * the processor to foresee the next, so that is prefetched. */
INLINE float *in_plane(const float *array, int parts, size_t voxel) {
    prefetch(array + parts * (voxel + VOXELS_PER_TILE), parts);
    return (float *)array + parts * voxel;
}

/* Goes through a tile, with `at` as the voxel and `count` as the voxels left. */
#define ALONG_TILE for (int i = 0, at = first, count = size; count > 0; i++, at += LANES, count -= LANES)

/* Inside ALONG_TILE: plane k of an array, whose planes hold `plane` voxels. */
#define GET(array, k) load(in_plane(array, 1, (k) * plane + at), count)
#define PUT(array, k, values) store(in_plane(array, 1, (k) * plane + at), values, count)
#define GET_COMPLEX(array, k) load_complex(in_plane(array, 2, (k) * plane + at), count)
#define PUT_COMPLEX(array, k, values) store_complex(in_plane(array, 2, (k) * plane + at), values, count)

/* Begins a formula, and names its arrays. */
#define ARRAYS(...) \
    struct { float __VA_ARGS__; } a; \
    memcpy(&a, t->arrays, sizeof a); \
    const int first = t->first, size = t->size; \
    const size_t plane = t->voxels
