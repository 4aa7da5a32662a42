# Each example draws its own protocol from these.
size: 64                # side of the window that is simulated
head_size: [100, 340]   # side of the image that the whole head would fill
rate: [0.08, 0.5]
echoes: [2, 3, 3, 4, 4, 4, 4, 5, 5, 6, 6, 6, 6, 6, 6, 7, 8, 10, 12, 15]
coils: [1, 2, 4, 8, 8, 12, 16, 16, 20, 24, 32, 32]
noise: [0.004, 0.07]    # in each coil, beside a tissue signal of 1
grain: [0.005, 0.05]    # voxel-sized variation of the object itself, seen by all coils
fat: 0.3                # share of examples with fat
bipolar: 0.25           # share with opposite phase errors in odd and even echoes
microbleeds: [0, 3, 6, 12]  # added to a window, which would seldom hold one otherwise
validation_size: 24
