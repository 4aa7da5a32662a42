/* The echoes of each voxel to and from their components, as subspace.py has it.
 *
 * A tile of components stays in cache while the echoes stream past, one at a time.
 */

static int subspace(const void *task, int part) {
    const Subspace s = *(const Subspace *)task;
    const int first = part * VOXELS_PER_TILE, size = smaller(s.voxels - first, VOXELS_PER_TILE);
    const size_t plane = s.voxels;
    Vector channels[2 * COMPONENTS][TILE + 1] = {0};

    for (int echo = 0; echo < s.echoes && s.step != EXPAND; echo++) ALONG_TILE {
        const Complex plain = multiply(GET_COMPLEX(s.images, echo), conjugate(GET_COMPLEX(s.phase, echo)));
        UNROLLED for (int k = 0; k < COMPONENTS; k++) {
            const float weight = s.down[k * s.echoes + echo];
            channels[k][i] += weight * plain.re, channels[COMPONENTS + k][i] += weight * plain.im;
        }
    }
    for (int k = 0; k < 2 * COMPONENTS; k++) ALONG_TILE {
        if (s.step == PROJECT) PUT(s.result, k, channels[k][i]);
        else if (s.step == EXPAND) channels[k][i] = GET(s.planes, k);
        else channels[k][i] *= GET(s.planes, k);
    }
    for (int echo = 0; echo < s.echoes && s.step != PROJECT; echo++) ALONG_TILE {
        Complex sum = {0};
        UNROLLED for (int k = 0; k < COMPONENTS; k++) {
            const float weight = s.up[k * s.echoes + echo];
            sum.re += weight * channels[k][i], sum.im += weight * channels[COMPONENTS + k][i];
        }
        const Complex kept = times(GET_COMPLEX(s.images, echo), GET(s.kept, 0));
        PUT_COMPLEX(s.result, echo, add(multiply(sum, GET_COMPLEX(s.phase, echo)), kept));
    }
    return 0;
}
