/* What the phase-coherent prior does around its refiner, as solvers/priors/channels.py has it. */
#define CHANNELS (2 * COMPONENTS)
#define SEEN (3 * CHANNELS + 2)

/* The components and the correction are divided in place. */
static void normalise_channels(const Tile *t) {
    ARRAYS(*echoes, *brightness, *components, *correction, *extrapolated, *gain, *extras);
    const float error_scale = t->numbers[0], exponent = t->numbers[1], *momentum = t->numbers + 2;
    Vector inverse[TILE], energy[TILE] = {0}, inside[TILE] = {0};
    ALONG_TILE {
        const Vector brightness = GET(a.brightness, 0), gain = exponential(brightness * exponent);
        PUT(a.gain, 0, gain), PUT(a.extras, 0, 0.5f * brightness), inverse[i] = 1 / gain;
    }
    for (int k = 0; k < t->n; k++) ALONG_TILE energy[i] += squared(GET_COMPLEX(a.echoes, k));
    for (int k = 0; k < CHANNELS; k++) ALONG_TILE {
        const Vector given = GET(a.components, k), correction = GET(a.correction, k) * inverse[i];
        inside[i] += given * given;
        PUT(a.components, k, given * inverse[i]), PUT(a.correction, k, correction);
        PUT(a.extrapolated, k, given * inverse[i] + momentum[k] * correction);
    }
    ALONG_TILE {
        const Vector outside = at_least(energy[i] / (float)t->n - inside[i], every(0));
        PUT(a.extras, 1, square_root(outside + 1e-5f) * inverse[i] / (2 * error_scale));
    }
}

/* The result is interleaved. */
static void refiner_input(const Tile *t) {
    ARRAYS(*groups[4], *result);
    enum { WIDTH = (SEEN + LANES - 1) / LANES * LANES };
    Vector channels[TILE][WIDTH + 1], blocks[WIDTH];
    for (int k = 0; k < WIDTH; k++) {
        const float factor = t->numbers[k / CHANNELS], *group = a.groups[k / CHANNELS];
        ALONG_TILE channels[i][k] = k < SEEN ? hyperbolic_tangent(factor * GET(group, k % CHANNELS)) : every(0);
    }
    ALONG_TILE {
        UNROLLED for (int k = 0; k < WIDTH; k += LANES) transpose(channels[i] + k, blocks + k, 1);
        for (int lane = 0; lane < smaller(count, LANES); lane++)
            UNROLLED for (int k = 0; k < WIDTH; k += LANES)
                store(a.result + (size_t)(at + lane) * SEEN + k, blocks[k + lane], SEEN - k);
    }
}

static void apply_refinement(const Tile *t) {
    ARRAYS(*output, *extrapolated, *removed, *components, *gain, *change, *kept, *extra, *rest);
    const float error_scale = t->numbers[0], remainder = t->numbers[1], *log_variance = t->numbers + 2;
    Vector gain[TILE], kept[TILE], rest[TILE];
#define LOG_VARIANCE_CHANGE(k) 4 * hyperbolic_tangent(0.25f * GET(a.output, 2 * CHANNELS + k))
    ALONG_TILE {
        const Vector more = 2 * hyperbolic_tangent(GET(a.output, SEEN - 1));
        gain[i] = GET(a.gain, 0);
        kept[i] = remainder + 0.6f * hyperbolic_tangent(GET(a.output, SEEN - 2));
        rest[i] = exponential(log_variance[CHANNELS] + LOG_VARIANCE_CHANGE(CHANNELS - 1) + more) * gain[i] * gain[i];
        PUT(a.kept, 0, kept[i]), PUT(a.rest, 0, rest[i]);
    }
    for (int k = 0; k < CHANNELS; k++) ALONG_TILE {
        Vector removed = GET(a.removed, k);
        removed += removed * GET(a.output, k) + error_scale * GET(a.output, CHANNELS + k);
        PUT(a.change, k, (GET(a.extrapolated, k) - removed - kept[i] * GET(a.components, k)) * gain[i]);
        PUT(a.extra, k, exponential(log_variance[k] + LOG_VARIANCE_CHANGE(k)) * gain[i] * gain[i] - rest[i]);
    }
}
