/* Runs work in parallel on torch's thread pool. */
#ifndef TORCH_VSA_THREADS_H
#define TORCH_VSA_THREADS_H

#include <stdint.h>

typedef void (*Work)(const void *task, int64_t first, int64_t last);

/* Shares the OpenMP runtime that an already loaded library uses. Returns 0 if it has none. */
int adopt_thread_pool(const char *library);

/* Returns `threads`, or 1 if there is no pool or too little work. */
int useful_threads(int threads, double elements);

/* Splits the range from 0 to `count` among the threads. `threads` must come from useful_threads. */
void share_out(Work work, const void *task, int64_t count, int threads);

#endif
