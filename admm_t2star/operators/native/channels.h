/* Small matrices applied across planes. */

/* An (m, n) matrix that is mostly zeros, times n rows; see solvers/coarse.py. */
static void combine_rows(const Tile *t) {
    ARRAYS(*rows, *result);
    for (int row = 0; row < t->m; row++) {
        const float *weights = t->numbers + row * t->n;
        int low = 0, high = t->n;
        while (low < high && !weights[low]) low++;
        while (low < high && !weights[high - 1]) high--;
        ALONG_TILE {
            Vector sum = {0};
            for (int k = low; k < high; k++) sum += weights[k] * GET(a.rows, k);
            PUT(a.result, row, sum);
        }
    }
}

/* A leaky ReLU of n interleaved channels, then an (m, n) matrix; see solvers/priors/refiner.py. */
static void mix_channels(const Tile *t) {
    ARRAYS(*result, *features);
    const int n = t->n, m = t->m;
    const float slope = t->numbers[0], *matrix = t->numbers + 1;
    Vector channels[vectors_for(n) * LANES], block[LANES];
    ALONG_TILE {
        for (int k = 0; k < n; k += LANES) {
            UNROLLED for (int lane = 0; lane < LANES; lane++) {
                Vector x = load(a.features + (size_t)(at + lane) * n + k, lane < count ? n - k : 0);
                block[lane] = choose(x > 0, x, slope * x);
            }
            transpose(block, channels + k, 1);
        }
        for (int row = 0; row < m; row += 7) { /* several at once hide the latency of one */
            Vector sums[7] = {0};
            const float *weights[7];
            UNROLLED for (int j = 0; j < 7; j++) weights[j] = matrix + smaller(row + j, m - 1) * n;
            for (int k = 0; k < n; k++)
                UNROLLED for (int j = 0; j < 7; j++) sums[j] += weights[j][k] * channels[k];
            UNROLLED for (int j = 0; j < 7; j++) if (row + j < m) PUT(a.result, row + j, sums[j]);
        }
    }
}

/* n channels, each over 1 + its row of the matrix times their squares; see priors/shrinkage.py. */
static void joint_shrinkage(const Tile *t) {
    ARRAYS(*details, *removed);
    Vector squares[t->n];
    ALONG_TILE {
        for (int k = 0; k < t->n; k++) squares[k] = GET(a.details, k), squares[k] *= squares[k];
        for (int row = 0; row < t->m; row++) {
            Vector sum = every(1);
            for (int k = 0; k < t->n; k++) sum += t->numbers[row * t->n + k] * squares[k];
            PUT(a.removed, row, GET(a.details, smaller(row, t->n - 1)) / sum);
        }
    }
}
