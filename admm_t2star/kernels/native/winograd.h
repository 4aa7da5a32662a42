/* A 3×3 layer of the refiner, as solvers/priors/refiner.py has it, for interleaved channels.
 *
 * Winograd's F(4×4, 3×3) takes 36 products for a patch of 4×4 voxels, where the plain sum takes 144
 * (Lavin and Gray, CVPR 2016). A part is one row of patches.
 */
#define PATCHES 8 /* share each load of a filter */

INLINE void to_winograd(const Vector *d, int step, Vector *t) {
    const Vector d1 = d[step], d2 = d[2 * step], d3 = d[3 * step], d4 = d[4 * step];
    const Vector a = d4 - 4 * d2, b = d3 - 4 * d1, c = d4 - d2, e = d3 - d1;
    t[0] = 4 * d[0] - d2 + a, t[1] = a + b, t[2] = a - b;
    t[3] = c + 2 * e, t[4] = c - 2 * e, t[5] = d[5 * step] - 4 * e - d3;
}

INLINE void from_winograd(const Vector *m, int step, Vector *out) {
    const Vector a = m[step] + m[2 * step], b = m[step] - m[2 * step];
    const Vector c = m[3 * step] + m[4 * step], d = m[3 * step] - m[4 * step];
    out[0] = m[0] + a + c, out[1] = b + 2 * d, out[2] = a + 4 * c, out[3] = b + 8 * d + m[5 * step];
}

/* The 6×6 voxels around the patch at (top, left), to (36, inputs). */
INLINE void read_patch(const Layer l, int top, int left, int is_inside, float *to) {
    OVERLAPPING_VECTORS(k, l.inputs) {
        Vector along_z[36], values[6];
        UNROLLED for (int i = 0; i < 6; i++) {
            const ptrdiff_t y = top + i - 1, first = y * l.columns + left;
            const ptrdiff_t first_coarser = (y >> 1) * (l.columns / 2) + left / 2;
            UNROLLED for (int j = -1; j < 5; j++) {
                values[j + 1] = every(0);
                if (!is_inside && (y < 0 || y >= l.rows || left + j < 0 || left + j >= l.columns)) continue;
                values[j + 1] = *at(l.features + (first + j) * l.inputs + k);
                if (i > 1 && j >= 0 && j < 4) prefetch(l.features + (first + 4 * l.columns + j) * l.inputs + k, 1);
                if (l.coarser) values[j + 1] += *at(l.coarser + (first_coarser + (j >> 1)) * l.inputs + k);
            }
            to_winograd(values, 1, along_z + 6 * i);
        }
        UNROLLED for (int j = 0; j < 6; j++) {
            to_winograd(along_z + j, 6, values);
            UNROLLED for (int i = 0; i < 6; i++) *at(to + (6 * i + j) * l.inputs + k) = values[i];
        }
    }
}

/* From (patch, 36, inputs) to (vector, patch, 36), for `width` vectors of outputs from k on. */
INLINE void multiply_patches(const Layer l, const float *patches, int k, int width, Vector *products) {
    for (int point = 0; point < 36; point++) {
        Vector sums[2][PATCHES] = {0};
        for (int c = point * l.inputs; c < (point + 1) * l.inputs; c++)
            UNROLLED for (int p = 0; p < PATCHES; p++)
                UNROLLED for (int v = 0; v < width; v++)
                    sums[v][p] += patches[p * 36 * l.inputs + c] * *at(l.filters + c * l.outputs + k + v * LANES);
        UNROLLED for (int v = 0; v < width; v++)
            UNROLLED for (int p = 0; p < PATCHES; p++) products[(v * PATCHES + p) * 36 + point] = sums[v][p];
    }
}

INLINE void write_patch(const Layer l, const Vector *products, int top, int left, int k) {
    Vector along_y[24], values[4];
    UNROLLED for (int j = 0; j < 6; j++) from_winograd(products + j, 6, along_y + 4 * j);
    UNROLLED for (int i = 0; i < 4; i++) {
        from_winograd(along_y + i, 4, values);
        UNROLLED for (int j = 0; j < 4; j++) {
            const Vector x = values[j] + *at(l.bias + k);
            float *to = l.result + ((size_t)(top + i) * l.columns + left + j) * l.outputs + k;
            prefetch(to + 4 * PATCHES * l.outputs, 1);
            if (top + i < l.rows && left + j < l.columns) *at(to) = choose(x > 0, x, l.leak * x);
        }
    }
}

static int layer(const void *task, int part) {
    const Layer l = *(const Layer *)task;
    const int top = 4 * part;
    Vector products[2 * PATCHES * 36];
    float *patches = allocate(PATCHES * 36 * vectors_for(l.inputs));
    if (!patches) return 1;
    for (int first = 0; first < l.columns; first += 4 * PATCHES) {
        for (int p = 0, left = first; p < PATCHES; p++, left += 4) {
            float *to = patches + p * 36 * l.inputs;
            if (top && left && top + 4 < l.rows && left + 4 < l.columns) read_patch(l, top, left, 1, to);
            else read_patch(l, top, left, 0, to);
        }
        for (int next = 0, width; next < l.outputs; next += width * LANES) {
            const int k = smaller(next, l.outputs - LANES);
            width = LANES == 16 && k + 2 * LANES <= l.outputs ? 2 : 1; /* as the registers allow */
            if (width == 2) multiply_patches(l, patches, k, 2, products);
            else multiply_patches(l, patches, k, 1, products);
            for (int p = 0; p < width * PATCHES; p++)
                write_patch(l, products + 36 * p, top, first + 4 * (p % PATCHES), k + p / PATCHES * LANES);
        }
    }
    free(patches);
    return 0;
}
