/* after · F(values · before), as `modulated_fft` in fourier.py has it. A part is one image.
 *
 * It works on strips as convolve.h does, and sorts the frequencies as it writes them.
 */

INLINE const float *image_of(Operand operand, const Transform *t, int part) {
    const size_t image = part / t->coils * operand.echo_step + part % t->coils * operand.coil_step;
    return operand.images + 2 * image * t->y.size * t->z.size;
}

static int transform(const void *task, int part) {
    const Transform *t = task;
    const int rows = t->y.size, columns = t->z.size, strips = vectors_for(columns);
    const int height = LANES * vectors_for(rows) + 1;
    const float *values = image_of(t->values, t, part), *before = image_of(t->before, t, part);
    const float *after = image_of(t->after, t, part), scale = 1 / __builtin_sqrtf(rows * columns);
    const float sign = t->is_inverse ? -1 : 1; /* the inverse lies between two conjugations */
    float *result = t->result + 2 * (size_t)part * rows * columns;
    Complex *work = allocate(2 * ((size_t)strips * height + 2 * strips * LANES));
    if (!work) return 1;
    Complex *line = work + (size_t)strips * height, *sorted = line + strips * LANES;

    for (int y = 0; y < height; y++)
        for (int s = 0; s < strips; s++) {
            const size_t place = 2 * ((size_t)smaller(y, rows) * columns + s * LANES);
            const int count = y < rows ? columns - s * LANES : 0;
            prefetch(values + place + 4 * columns, 2), prefetch(before + place + 4 * columns, 2);
            const Complex x = multiply(load_complex(values + place, count), load_complex(before + place, count));
            work[s * height + y] = (Complex){scale * x.re, sign * scale * x.im};
        }
    for (int s = 0; s < strips; s++)
        scatter(work + s * height, &t->y, 1, (Upcoming){work + (s + 1) * height});
    for (int top = 0; top < rows; top += LANES) {
        for (int s = 0; s < strips; s++) transpose_block(work + s * height + top, line + s * LANES);
        scatter(line, &t->z, 1, (Upcoming){NULL});
        for (int z = 0; z < strips * LANES; z++) sorted[z < columns ? t->z_order[z] : z] = line[z];
        for (int s = 0; s < strips; s++) transpose_block(sorted + s * LANES, line + s * LANES);
        for (int y = top; y < smaller(top + LANES, rows); y++)
            for (int s = 0; s < strips; s++) {
                const size_t place = 2 * ((size_t)t->y_order[y] * columns + s * LANES);
                const size_t next = 2 * ((size_t)t->y_order[smaller(y + 2, rows - 1)] * columns + s * LANES);
                const int count = columns - s * LANES;
                prefetch(result + next, 2), prefetch(after + next, 2);
                const Complex x = {line[s * LANES + y - top].re, sign * line[s * LANES + y - top].im};
                store_complex(result + place, multiply(x, load_complex(after + place, count)), count);
            }
    }
    free(work);
    return 0;
}
