/* Formulas on the echoes of a voxel. Each is named after the function in solvers/ that it equals. */

/* With a floor added, and its root if asked for. */
static void power(const Tile *t) {
    ARRAYS(*values, *result);
    ALONG_TILE {
        const Vector sum = squared(GET_COMPLEX(a.values, 0)) + t->numbers[0];
        PUT(a.result, 0, t->numbers[1] ? square_root(sum) : sum);
    }
}

static void pull_magnitudes(const Tile *t) {
    ARRAYS(*echoes, *anchor, *result);
    const float share = t->numbers[0], floor = t->numbers[1], fading = t->numbers[2];
    for (int k = 0; k < t->n; k++) ALONG_TILE {
        const Complex echo = GET_COMPLEX(a.echoes, k);
        const Vector energy = squared(echo) + floor;
        const Vector change = (GET(a.anchor, k) - square_root(energy)) * share;
        PUT_COMPLEX(a.result, k, add(echo, times(echo, change / square_root(energy + fading))));
    }
}

/* The weighted log-linear fit, and its normal equations. */
static void decay_sums(const Tile *t) {
    ARRAYS(*magnitudes, *fit, *matrix, *right_side);
    const float floor = t->numbers[0], lowest = t->numbers[1], highest = t->numbers[2];
    const float *time = t->numbers + 3;
    Vector weights[t->n], logs[t->n];
    ALONG_TILE {
        Vector sums[5] = {0}, total = {0}, mean_time = {0}, mean_log = {0}, top = {0}, bottom = {0};
        for (int k = 0; k < t->n; k++) {
            const Vector given = GET(a.magnitudes, k), held = at_least(given, every(floor));
            const Vector weight = given * given, log = logs[k] = logarithm(held);
            total += weights[k] = held * held;
            sums[0] += weight, sums[1] -= time[k] * weight, sums[2] += time[k] * time[k] * weight;
            sums[3] += weight * log, sums[4] -= time[k] * weight * log;
        }
        for (int k = 0; k < t->n; k++)
            weights[k] /= total, mean_time += weights[k] * time[k], mean_log += weights[k] * logs[k];
        for (int k = 0; k < t->n; k++) {
            const Vector offset = time[k] - mean_time, moment = weights[k] * offset;
            top += moment * (mean_log - logs[k]), bottom += moment * offset;
        }
        const Vector rate = at_least(at_most(top / (bottom + floor * floor), every(highest)), every(lowest));
        PUT(a.fit, 0, mean_log + mean_time * rate), PUT(a.fit, 1, rate);
        UNROLLED for (int k = 0; k < 3; k++) PUT(a.matrix, k, sums[k]);
        PUT(a.right_side, 0, sums[3]), PUT(a.right_side, 1, sums[4]);
    }
}

/* In the rest, n counts the steps from one echo to the next. */
#define STEP(k) multiply(GET_COMPLEX(a.echoes, (k) + 1), conjugate(GET_COMPLEX(a.echoes, k)))

INLINE Complex unit(Complex x, float floor) { return times(x, 1 / square_root(squared(x) + floor * floor)); }

static void relative_steps(const Tile *t) {
    ARRAYS(*echoes, *result);
    for (int k = 0; k < t->n; k++) {
        const int reference = smaller(abs((int)t->numbers[1 + k]), k);
        ALONG_TILE PUT_COMPLEX(a.result, k, multiply(STEP(k), conjugate(unit(STEP(reference), t->numbers[0]))));
    }
}

static void pooled_steps(const Tile *t) {
    ARRAYS(*echoes, *offsets, *result);
    Complex aligned[t->n];
    ALONG_TILE {
        for (int k = 0; k < t->n; k++) aligned[k] = multiply(STEP(k), conjugate(GET_COMPLEX(a.offsets, k)));
        for (int row = 0; row < t->m; row++) {
            Complex sum = {0};
            for (int k = 0; k < t->n; k++) sum = add(sum, times(aligned[k], every(t->numbers[row * t->n + k])));
            PUT_COMPLEX(a.result, row, sum);
        }
    }
}

static void chained(const Tile *t) {
    ARRAYS(*echoes, *pooled, *offsets, *evolution, *shared);
    Complex phase[TILE], sum[TILE];
    ALONG_TILE {
        phase[i] = (Complex){every(1)}, sum[i] = GET_COMPLEX(a.echoes, 0);
        PUT_COMPLEX(a.evolution, 0, phase[i]);
    }
    for (int k = 0; k < t->n; k++) ALONG_TILE {
        const Complex step = multiply(GET_COMPLEX(a.pooled, k), GET_COMPLEX(a.offsets, k));
        phase[i] = multiply(phase[i], unit(step, t->numbers[0]));
        PUT_COMPLEX(a.evolution, k + 1, phase[i]);
        sum[i] = add(sum[i], multiply(GET_COMPLEX(a.echoes, k + 1), conjugate(phase[i])));
    }
    ALONG_TILE PUT_COMPLEX(a.shared, 0, sum[i]);
}
