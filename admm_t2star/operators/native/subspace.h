/* The echoes of each voxel to and from their components, as subspace.py has it.
 *
 * A tile of components stays in cache while the echoes stream past, one at a time.
 */

static int subspace(const void *task, int part) {
    const Subspace s = *(const Subspace *)task;
    const int first = part * VOXELS_PER_TILE, size = smaller(s.voxels - first, VOXELS_PER_TILE);
    const size_t plane = s.voxels;
    Vector channels[2 * COMPONENTS][TILE + 1] = {0};

    for (int echo = 0; echo < s.echoes && s.step != EXPAND; echo++) {
        const float *phases = s.phase + 2 * plane * echo, *images = s.images + 2 * plane * echo;
        ALONG_TILE {
            Complex phase = load_complex(phases + 2 * at, count);
            phase.im = -phase.im;
            const Complex plain = multiply(load_complex(images + 2 * at, count), phase);
            UNROLLED for (int k = 0; k < COMPONENTS; k++) {
                const float weight = s.down[k * s.echoes + echo];
                channels[k][i] += weight * plain.re, channels[COMPONENTS + k][i] += weight * plain.im;
            }
        }
    }
    for (int k = 0; k < 2 * COMPONENTS; k++) ALONG_TILE {
        if (s.step == PROJECT) store(s.result + k * plane + at, channels[k][i], count);
        else if (s.step == EXPAND) channels[k][i] = load(s.planes + k * plane + at, count);
        else channels[k][i] *= load(s.planes + k * plane + at, count);
    }
    for (int echo = 0; echo < s.echoes && s.step != PROJECT; echo++) ALONG_TILE {
        const size_t place = 2 * (plane * echo + at);
        Complex sum = {0};
        UNROLLED for (int k = 0; k < COMPONENTS; k++) {
            const float weight = s.up[k * s.echoes + echo];
            sum.re += weight * channels[k][i], sum.im += weight * channels[COMPONENTS + k][i];
        }
        sum = multiply(sum, load_complex(s.phase + place, count));
        const Complex image = load_complex(s.images + place, count);
        const Vector kept = load(s.kept + at, count);
        sum.re += kept * image.re, sum.im += kept * image.im;
        store_complex(s.result + place, sum, count);
    }
    return 0;
}
