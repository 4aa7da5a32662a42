/* Small matrices applied across planes. */

/* An (m, n) matrix times n interleaved channels; see solvers/priors/refiner.py. */
static void mix_channels(const Tile *t) {
    ARRAYS(*result, *features);
    enum { ROWS = LANES == 16 ? 13 : 9 }; /* as many sums as the registers hold */
    const int n = t->n, m = t->m;
    Vector channels[vectors_for(n) * LANES], block[LANES];
    float matrix[(m + ROWS - 1) / ROWS][n][ROWS];
    for (int row = 0; row < (m + ROWS - 1) / ROWS * ROWS; row++)
        for (int k = 0; k < n; k++) matrix[row / ROWS][k][row % ROWS] = t->numbers[smaller(row, m - 1) * n + k];
    ALONG_TILE {
        for (int k = 0; k < n; k += LANES) {
            UNROLLED for (int lane = 0; lane < LANES; lane++)
                block[lane] = load(in_plane(a.features + k, 1, (size_t)(at + lane) * n), lane < count ? n - k : 0);
            transpose(block, channels + k, 1);
        }
        for (int row = 0; row < m; row += ROWS) {
            Vector sums[ROWS] = {0};
            for (int k = 0; k < n; k++)
                UNROLLED for (int j = 0; j < ROWS; j++) sums[j] += matrix[row / ROWS][k][j] * channels[k];
            UNROLLED for (int j = 0; j < ROWS; j++) if (row + j < m) PUT(a.result, row + j, sums[j]);
        }
    }
}

/* n channels, each over 1 + its row of the matrix times their squares; see priors/coherent.py. */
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
