/* Every kernel, for the LANES and the TARGET that the including file names. */
#include <stdlib.h>
#include <string.h>

#include "kernels.h"

#define PRAGMA_TEXT(...) _Pragma(#__VA_ARGS__)
#define PRAGMA(...) PRAGMA_TEXT(__VA_ARGS__)
#if defined(TARGET) && defined(__clang__)
PRAGMA(clang attribute push(__attribute__((target(TARGET))), apply_to = function))
#elif defined(TARGET)
PRAGMA(GCC target(TARGET))
#endif

#include "vectors.h"
#include "functions.h"
#include "tiles.h"
#include "fft.h"
#include "convolve.h"
#include "transform.h"
#include "separable.h"
#include "winograd.h"
#include "split.h"
#include "subspace.h"
#include "wavelets.h"
#include "channels.h"
#include "echoes.h"
#include "prior.h"

#if defined(TARGET) && defined(__clang__)
#pragma clang attribute pop
#endif

/* After each formula: how many numbers it takes, then the planes of each array. */
static const Formula formulas[] = {
    {"mix_channels", mix_channels, {{.by_both = 1}, {.by_m = 1}, {0, 1}}},
    {"joint_shrinkage", joint_shrinkage, {{.by_both = 1}, {0, 1}, {.by_m = 1}}},
    {"power", power, {{2}, {2}, {1}}},
    {"pull_magnitudes", pull_magnitudes, {{3}, {0, 2}, {0, 1}, {0, 2}}},
    {"decay_sums", decay_sums, {{3, 1}, {0, 1}, {2}, {3}, {2}}},
    {"relative_steps", relative_steps, {{1, 1}, {2, 2}, {0, 2}}},
    {"pooled_steps", pooled_steps, {{.by_both = 1}, {2, 2}, {0, 2}, {.by_m = 2}}},
    {"chained", chained, {{1}, {2, 2}, {0, 2}, {0, 2}, {2, 2}, {2}}},
    {"normalise_channels", normalise_channels, {{2 + CHANNELS}, {0, 2}, {1}, {CHANNELS}, {CHANNELS}, {CHANNELS}, {1}, {2}}},
    {"refiner_input", refiner_input, {{4}, {CHANNELS}, {CHANNELS}, {CHANNELS}, {2}, {SEEN}}},
    {"apply_refinement", apply_refinement, {{3 + CHANNELS}, {SEEN}, {CHANNELS}, {CHANNELS}, {CHANNELS}, {1},
                            {CHANNELS}, {1}, {CHANNELS}, {1}}},
    {NULL},
};

const Kernels NAME = {LANES, pack, convolve, transform, separable, layer, wavelets, split_roots, subspace, formulas};
