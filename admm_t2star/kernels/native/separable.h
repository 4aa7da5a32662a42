/* y · image · zᵀ for real matrices, as `separable` in coarse.py has it. A part is one image. */

/* (matrix · values)ᵀ, for values of `width` columns. If they have two `parts`, their rows are
 * real and imaginary in turn. */
INLINE void transposed_product(Band matrix, int parts, const float *values, int width, float *result) {
    const int height = parts * matrix.rows;
    OVERLAPPING_VECTORS(top, height) {
        const float *weights[LANES];
        int low = matrix.columns, high = 0;
        for (int i = 0; i < LANES / parts; i++) {
            const int row = top / parts + i, *ends = matrix.ends + 2 * row;
            weights[i] = matrix.values + (size_t)row * matrix.columns;
            low = smaller(low, ends[0]), high = -smaller(-high, -ends[1]);
        }
        float block[high > low ? high - low : 1][LANES];
        for (int k = low; k < high; k++)
            for (int i = 0; i < LANES / parts; i++) block[k - low][i] = weights[i][k];
        OVERLAPPING_VECTORS(left, width) {
            Vector sums[LANES] = {0}, columns[LANES];
            for (int k = low; k < high; k++) UNROLLED for (int part = 0; part < parts; part++) {
                const float *from = values + (size_t)(k * parts + part) * width + left;
                const Vector row = *at(from);
                prefetch(from + 2 * LANES, 1);
                UNROLLED for (int i = 0; i < LANES / parts; i++) sums[i * parts + part] += block[k - low][i] * row;
            }
            transpose(sums, columns, 1);
            UNROLLED for (int i = 0; i < LANES; i++) *at(result + (size_t)(left + i) * height + top) = columns[i];
        }
    }
}

static int separable(const void *task, int part) {
    const Separable s = *(const Separable *)task;
    const size_t width = s.parts * s.z.columns;
    float *half = allocate(vectors_for(s.y.rows) * width);
    float *result = s.result + (size_t)part * s.y.rows * s.z.rows * s.parts;
    if (!half) return 1;
    transposed_product(s.y, 1, s.images + part * width * s.y.columns, width, half);
    if (s.parts == 1) transposed_product(s.z, 1, half, s.y.rows, result);
    else transposed_product(s.z, 2, half, s.y.rows, result);
    free(half);
    return 0;
}
