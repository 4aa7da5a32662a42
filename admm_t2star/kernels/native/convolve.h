/* Σ conj(factor) · F⁻¹ transfer F (factor · image), as convolution.py describes it.
 *
 * Images are held as strips of LANES columns, (strip, y) of Complex, so that the transform along y
 * works on whole vectors. For z, LANES rows at a time are transposed. The inverse transform is the
 * forward one between two conjugations.
 */

/* A few rows at a time, since all the strips of one row may fall on the same set of the cache. */
#define ALONG_STRIPS(y, z) \
    for (int top = 0; top < rows; top += 4) \
        for (int z = 0; z < columns; z += LANES) \
            for (int y = top; y < smaller(top + 4, rows); y++)

static void to_strips(const float *image, Complex *strips, int rows, int columns) {
    ALONG_STRIPS(y, z) {
        const float *from = image + 2 * ((size_t)y * columns + z);
        prefetch(from + 8 * columns, 2);
        strips[z / LANES * rows + y] = load_complex(from, columns - z);
    }
}

static int pack(const void *task, int part) {
    const Packing *p = task;
    const size_t first = (size_t)part * p->rows;
    Complex *strips = (Complex *)p->strips + first * vectors_for(p->columns);
    to_strips(p->images + 2 * first * p->columns, strips, p->rows, p->columns);
    return 0;
}

static void conjugate_from_strips(const Complex *strips, float *image, int rows, int columns) {
    ALONG_STRIPS(y, z) {
        float *to = image + 2 * ((size_t)y * columns + z);
        prefetch(to + 8 * columns, 2);
        store_complex(to, conjugate(strips[z / LANES * rows + y]), columns - z);
    }
}

static void transpose_block(const Complex *from, Complex *to) {
    transpose(&from->re, &to->re, 2), transpose(&from->im, &to->im, 2);
}

/* Filters along z. For the energy, the spectrum is enough: this returns Σ transfer · |spectrum|². */
static double along_rows(const Convolution *c, Complex *work, int height, Complex *line,
                         const Vector *transfer) {
    const int strips = vectors_for(c->z.size), grid = c->z.grid;
    double energy = 0;
    for (int y = 0; y < c->y.grid; y += LANES, transfer += grid) {
        for (int s = 0; s < strips; s++) transpose_block(work + s * height + y, line + s * LANES);
        memset(line + c->z.size, 0, (grid - c->z.size) * sizeof(Complex));
        if (c->energy) {
            Vector sum = {0};
            scatter(line, &c->z, 1, (Upcoming){(const Complex *)transfer});
            for (int k = 0; k < grid; k++)
                sum += transfer[k] * (line[k].re * line[k].re + line[k].im * line[k].im);
            for (int lane = 0; lane < LANES; lane++) energy += sum[lane];
            continue;
        }
        filter(line, &c->z, transfer);
        for (int s = 0; s < strips; s++) transpose_block(line + s * LANES, work + s * height + y);
    }
    return energy;
}

static int convolve(const void *task, int part) {
    const Convolution *c = task;
    const int rows = c->y.size, columns = c->z.size, strips = vectors_for(columns);
    /* One spare row keeps the strips from falling on the same sets of the cache. */
    const int height = LANES * vectors_for(c->y.grid) + 1;
    const size_t area = (size_t)strips * rows, voxels = (size_t)rows * columns;
    const size_t total = 2 * c->sets * area + strips * height + c->z.grid + LANES;
    Complex *images = allocate(2 * total);
    if (!images) return 1;
    Complex *sums = images + c->sets * area, *work = sums + c->sets * area;
    Complex *line = work + strips * height;
    memset(line, 0, (images + total - line) * sizeof(Complex));
    for (int set = 0; set < c->sets; set++)
        to_strips(c->images + 2 * voxels * (set * c->count + part), images + set * area, rows, columns);

    double energy = 0;
    /* A strip ends one term and begins the next while it is in cache. */
    for (int term = 0; term <= c->terms; term++) {
        for (int s = 0; s < strips; s++) {
            Complex *strip = work + s * height;
            const Complex *factors = (const Complex *)c->factors + term * area + s * rows;
            if (term && !c->energy) {
                gather(strip, &c->y, 1, (Upcoming){factors, images + s * rows, sums + s * rows});
                for (int set = 0; set < c->sets; set++) {
                    const Complex *factor = factors + set * c->terms * area - area;
                    Complex *sum = sums + set * area + s * rows;
                    for (int y = 0; y < rows; y++) {
                        Complex product = multiply(strip[y], factor[y]);
                        sum[y] = term > 1 ? add(sum[y], product) : product;
                    }
                }
            }
            if (term == c->terms) continue;
            for (int set = 0; set < c->sets; set++) {
                const Complex *factor = factors + set * c->terms * area;
                const Complex *image = images + set * area + s * rows;
                for (int y = 0; y < rows; y++) {
                    Complex product = multiply(image[y], factor[y]);
                    strip[y] = set ? add(strip[y], product) : product;
                }
            }
            memset(strip + rows, 0, (height - rows) * sizeof(Complex));
            scatter(strip, &c->y, 1, (Upcoming){strip + height, factors - (term ? area : 0) + rows});
        }
        if (term == c->terms) break;
        size_t first = (size_t)(c->transfer_by_term ? term : part) * vectors_for(c->y.grid);
        energy += along_rows(c, work, height, line, (const Vector *)c->transfers + first * c->z.grid);
    }

    if (c->energy) c->result[part] = energy;
    else for (int set = 0; set < c->sets; set++) {
        float *result = c->result + 2 * voxels * (set * c->count + part);
        conjugate_from_strips(sums + set * area, result, rows, columns);
    }
    free(images);
    return 0;
}
