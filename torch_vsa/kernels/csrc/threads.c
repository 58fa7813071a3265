#include "threads.h"

#include <dlfcn.h>
#include <pthread.h>
#include <stddef.h>

/* Work on fewer elements than this runs on one thread. */
enum { GRAIN = 32768 };

/* The extension links no OpenMP runtime, because the spinning threads of a second pool would
 * compete with torch's. It looks up these three functions in torch's runtime instead. The GNU, LLVM
 * and Intel runtimes all export them. */
static void (*parallel)(void (*)(void *), void *, unsigned threads, unsigned flags);
static int (*thread_number)(void), (*thread_count)(void);

/* The pool's threads do not survive a fork, and waiting for them would hang. */
static void forget_thread_pool(void) { parallel = NULL; }

int adopt_thread_pool(const char *library) {
    void *handle = dlopen(library, RTLD_LAZY | RTLD_NOLOAD);
    if (!handle) return 0;
    *(void **)&thread_number = dlsym(handle, "omp_get_thread_num");
    *(void **)&thread_count = dlsym(handle, "omp_get_num_threads");
    if (thread_number && thread_count && !pthread_atfork(NULL, NULL, forget_thread_pool))
        *(void **)&parallel = dlsym(handle, "GOMP_parallel");
    return parallel != NULL;
}

int useful_threads(int threads, double elements) {
    return parallel && elements >= GRAIN ? threads : 1;
}

typedef struct {
    Work work;
    const void *task;
    int64_t count;
} Job;

static void run_share(void *argument) {
    const Job *job = argument;
    int64_t threads = thread_count(), thread = thread_number();
    job->work(job->task, job->count * thread / threads, job->count * (thread + 1) / threads);
}

void share_out(Work work, const void *task, int64_t count, int threads) {
    if (threads > 1) parallel(run_share, &(Job){work, task, count}, threads, 0);
    else work(task, 0, count);
}
