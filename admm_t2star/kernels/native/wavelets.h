/* One Daubechies transform of one image, its transpose, or one after the other.
 *
 * Rows stream through a ring that stays in cache. They are copied in and out, so that whole vectors
 * can overrun their ends.
 */
#define RING 16 /* rows: the taps of Db8 */

typedef struct {
    float *values;
    int rows, columns;
    size_t stride;
} Plane;

typedef struct {
    const Wavelets *task;
    float *ring, *lines, limit; /* RING rows and 5 rows, each of `stride` floats */
    int stride;
} Workspace;

INLINE float *row_of(Plane plane, int y) { return plane.values + y * plane.stride; }
INLINE void copy(float *to, const float *from, int count) { memcpy(to, from, count * sizeof *to); }
INLINE void clear(float *to, int count) { memset(to, 0, count * sizeof *to); }

/* Tap k of the high-pass filter, which mirrors the low-pass one. */
INLINE float high_tap(const float *low, int order, int k) {
    return k % 2 ? low[2 * order - 1 - k] : -low[2 * order - 1 - k];
}

/* Both filters over 2·order vectors, the latest first. */
INLINE void analyse_taps(int order, const float *taps, const float **from, int z, Vector *out) {
    Vector low[2] = {0}, high[2] = {0};
    UNROLLED for (int k = 0; k < 2 * order; k++) {
        Vector value = *at(from[k] + z);
        low[k % 2] += taps[k] * value, high[k % 2] += high_tap(taps, order, k) * value;
    }
    out[0] = low[0] + low[1], out[1] = high[0] + high[1];
}

/* An even and an odd point, from `order` pairs of low and high coefficients. */
INLINE void synthesise_taps(int order, const float *taps, const float **from, int z, Vector *out) {
    Vector even[2] = {0}, odd[2] = {0};
    UNROLLED for (int k = 0; k < 2 * order; k += 2) {
        Vector low = *at(from[k] + z), high = *at(from[k + 1] + z);
        even[0] += taps[k + 1] * low, even[1] += high_tap(taps, order, k + 1) * high;
        odd[0] += taps[k] * low, odd[1] += high_tap(taps, order, k) * high;
    }
    out[0] = even[0] + even[1], out[1] = odd[0] + odd[1];
}

/* to = clip(to + from, ±most). The last vector overlaps the others, so it is worked out first. */
static void add_clipped(float *to, const float *from, int count, Vector most) {
    Vector last = {0};
    if (count < LANES) {
        copy((float *)&last, to, count), last = clipped(last + *at(from), most);
        return copy(to, (float *)&last, count);
    }
    last = clipped(*at(to + count - LANES) + *at(from + count - LANES), most);
    for (int z = 0; z + LANES < count; z += LANES) *at(to + z) = clipped(*at(to + z) + *at(from + z), most);
    *at(to + count - LANES) = last;
}

INLINE void analyse_level(int order, Workspace w, float gain, Plane image, Plane level, Plane coarse) {
    const int half = coarse.columns, width = level.columns, clipping = w.task->limits != NULL;
    float *even = w.lines + 16, *odd = even + w.stride, *top = w.lines + 2 * w.stride;
    float *bottom = top + w.stride, *line = bottom + w.stride, taps[RING];
    const float *along_z[RING], *along_y[RING];
    const Vector most = w.limit - (Vector){0};
    UNROLLED for (int k = 0; k < 2 * order; k++)
        taps[k] = w.task->taps[k], along_z[k] = (k % 2 ? even : odd) - k / 2;
    clear(w.ring, (RING + 5) * w.stride);
    for (int y = 0; y < level.rows; y++) {
        float *filtered = w.ring + y % RING * w.stride;
        Vector out[2];
        if (y < image.rows) {
            copy(line, row_of(image, y), image.columns);
            for (int z = 0; 2 * z < image.columns; z += LANES) {
                Vector a = gain * *at(line + 2 * z), b = gain * *at(line + 2 * z + LANES);
                *at(even + z) = SHUFFLE(a, b, EVEN), *at(odd + z) = SHUFFLE(a, b, ODD);
            }
            /* Backwards, so that the high half overwrites what the low half overran. */
            for (int z = (vectors_for(half) - 1) * LANES; z >= 0; z -= LANES) {
                analyse_taps(order, taps, along_z, z, out);
                *at(filtered + z) = out[0], *at(filtered + half + z) = out[1];
            }
        } else clear(filtered, width);
        if (y % 2 == 0) continue;

        float *upper = row_of(level, y / 2), *lower = row_of(level, coarse.rows + y / 2);
        UNROLLED for (int k = 0; k < 2 * order; k++)
            along_y[k] = w.ring + (y + RING - k) % RING * w.stride;
        for (int z = 0; z < width; z += LANES) {
            analyse_taps(order, taps, along_y, z, out);
            *at(top + z) = out[0], *at(bottom + z) = out[1];
            if (z + LANES > half) prefetch(upper + 2 * level.stride + z, 1);
            prefetch(lower + 2 * level.stride + z, 1);
        }
        copy(row_of(coarse, y / 2), top, half);
        if (clipping) {
            add_clipped(upper + half, top + half, half, most);
            add_clipped(lower, bottom, width, most);
        } else clear(upper, half), copy(upper + half, top + half, half), copy(lower, bottom, width);
    }
}

INLINE void synthesise_level(int order, Workspace w, float gain, Plane image, Plane level,
                             Plane coarse, int adding) {
    const int half = coarse.columns, width = level.columns;
    float *line = w.lines + 2 * w.stride, taps[RING];
    const float *along_z[RING], *along_y[RING];
    UNROLLED for (int k = 0; k < 2 * order; k++)
        taps[k] = w.task->taps[k], along_z[k] = w.lines + k / 2 + k % 2 * half;
    for (int y = 0; y < coarse.rows; y++) {
        float *top = w.ring + 2 * y % RING * w.stride;
        copy(top, row_of(coarse, y), half), copy(top + half, row_of(level, y) + half, half);
        copy(top + w.stride, row_of(level, coarse.rows + y), width);
        const int first = 2 * (y + 1 - order);
        if (first < 0) continue;

        Vector out[2];
        UNROLLED for (int k = 0; k < 2 * order; k++)
            along_y[k] = w.ring + (first + k) % RING * w.stride;
        for (int z = 0; z < width; z += LANES) {
            synthesise_taps(order, taps, along_y, z, out);
            *at(w.lines + z) = gain * out[0], *at(w.lines + w.stride + z) = gain * out[1];
        }
        for (int i = 0; i < 2 && first + i < image.rows; i++) {
            if (adding) copy(line, row_of(image, first + i), image.columns);
            for (int z = 0; 2 * z < image.columns; z += LANES) {
                synthesise_taps(order, taps, along_z, i * w.stride + z, out);
                Vector a = SHUFFLE(out[0], out[1], ZIP_LOW), b = SHUFFLE(out[0], out[1], ZIP_HIGH);
                Vector *to = at(line + 2 * z);
                if (adding) a += to[0], b += to[1];
                to[0] = a, to[1] = b;
            }
            copy(row_of(image, first + i), line, image.columns);
        }
    }
}

/* Each order is compiled on its own, so that its taps stay in registers. */
static void one_level(Workspace w, int back, int depth, const Plane *images, Plane level) {
    const float gain = depth ? 1 : w.task->gain;
#define ORDER(n) case n: \
    if (back) synthesise_level(n, w, gain, images[depth], level, images[depth + 1], !depth); \
    else analyse_level(n, w, gain, images[depth], level, images[depth + 1]); \
    break;
    switch (w.task->order) { ORDER(1) ORDER(2) ORDER(3) ORDER(4) ORDER(5) ORDER(6) ORDER(7) ORDER(8) }
}

static int wavelets(const void *task, int part) {
    const Wavelets *t = task;
    Plane images[LEVELS + 1] = {{NULL, t->rows, t->columns, t->columns}}, levels[LEVELS];
    const size_t first = (size_t)part * t->rows * t->columns;
    const int stride = (t->columns + 95) / 16 * 16;
    size_t total = (RING + 5) * stride, offsets[LEVELS];
    for (int depth = 0; depth < LEVELS; depth++) {
        int rows = halved(images[depth].rows, t->order), half = halved(images[depth].columns, t->order);
        levels[depth] = (Plane){t->details[depth] + 2 * half * part, 2 * rows, 2 * half, 2 * half * t->count};
        images[depth + 1] = (Plane){NULL, rows, half, half};
        offsets[depth] = total, total += (size_t)rows * half;
    }
    float *memory = allocate(total / LANES + 1);
    if (!memory) return 1;
    clear(memory, (RING + 5) * stride);
    for (int depth = 0; depth < LEVELS; depth++) images[depth + 1].values = memory + offsets[depth];
    Plane *last = images + LEVELS;
    if (t->approximation) last->values = t->approximation + part * last->columns, last->stride *= t->count;
    Workspace w = {t, memory, memory + RING * stride, t->limits ? t->limits[part] : 0, stride};

    if (t->images) {
        images[0].values = (float *)t->images + first;
        for (int depth = 0; depth < LEVELS; depth++) one_level(w, 0, depth, images, levels[depth]);
    }
    if (t->result) {
        images[0].values = t->result + first;
        if (!t->approximation) clear(last->values, last->rows * last->columns);
        for (int depth = LEVELS; depth--;) one_level(w, 1, depth, images, levels[depth]);
    }
    free(memory);
    return 0;
}
