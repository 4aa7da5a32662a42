/* For any processor: SSE2 on x86-64, NEON on ARM. */
#define NAME kernels_baseline
#define LANES 4
#include "instruction_set.h"
