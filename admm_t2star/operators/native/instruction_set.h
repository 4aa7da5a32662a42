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
#include "fft.h"
#include "convolve.h"
#include "split.h"
#include "subspace.h"
#include "wavelets.h"

#if defined(TARGET) && defined(__clang__)
#pragma clang attribute pop
#endif

const Kernels NAME = {LANES, pack, convolve, wavelets, split_roots, subspace};
