// What the helper's files share.
#define _GNU_SOURCE
#include "node-api.h"
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>
#include <unistd.h>

enum { MAX_ARGUMENTS = 3 };

typedef struct {
    napi_env env;
    napi_value values[MAX_ARGUMENTS];
    // An argument is in whichever of these fits its type. A string, of which there is at most one, counts as a buffer.
    int32_t numbers[MAX_ARGUMENTS];
    void *buffers[MAX_ARGUMENTS];
    size_t lengths[MAX_ARGUMENTS];
} Call;

// Returns a number, or -1 with errno set.
typedef struct {
    const char *name;
    int (*run)(const Call *);
} Function;

// Each of these ends with an empty entry. The second is in linux.c or in macos.c.
extern const Function queue_functions[], system_functions[];

// Makes a descriptor that does not block into a queue of events, with the call's first argument as its callback.
// `stop`, if any, is called with `source` once the queue is closed. Returns the descriptor, or closes it and fails.
int open_queue(const Call *call, int fd, void (*stop)(void *source), void *source);
