_target_: admm_t2star.SimulatorDataModule
batch_size: 1
num_workers: 0
# Each example draws its own protocol from these.
size: 72                # side of the window that is simulated
head_size: [100, 340]   # side of the image that the whole object would fill
patchwork: 0.55         # share of examples with arbitrary anatomy; the rest are heads
rate: [0.08, 0.5]
lines: 0.15             # share of masks of whole lines, as 2D scans acquire them
echoes: [2, 3, 3, 4, 4, 4, 4, 5, 5, 6, 6, 6, 6, 6, 6, 6, 7, 8, 8, 10, 12, 12, 15]
coils: [1, 2, 4, 8, 8, 8, 12, 16, 16, 16, 20, 24, 32, 32]
r2star: [12, 250]       # of typical tissue, in 1/s; single patches reach several times as much
span: [0.25, 5]         # of the echo train, in T2* of that tissue
long_trains: 0.12       # share that span at least 0.6 of the most
tesla: [0.5, 7]
noise: [0.003, 0.07]    # in each coil, beside a tissue signal of 1
grain: [0.015, 0.08]    # voxel-sized variation of the object itself, seen by all coils
fat: 0.45               # share of examples with fat
opposed: 0.0            # further share with fat whose first echo is opposed-phase; most have two echoes
whole_heads: 0.0        # share that are a whole head on this small matrix, at about 10%, with a centre to fit
bipolar: 0.15           # share with opposite phase errors in odd and even echoes
echo_phases: 0.3        # share in which each echo has a smooth phase of its own
microbleeds: [0, 3, 6, 12]  # added to a window, which would seldom hold one otherwise
validation_size: 24
