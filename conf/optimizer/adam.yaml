name: adam
lr: null # The peak learning rate. null chooses it from N, N_c, L and the batch size.
