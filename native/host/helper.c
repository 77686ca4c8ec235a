// A Node addon with the system calls that Node lacks. src/host/helper.ts describes each function.
// Each takes numbers, buffers and strings, and returns a number, which is minus errno after a failure.
#include "helper.h"
#include <sys/resource.h>
#include <sys/stat.h>

static int descriptor_limit(const Call *call) {
    (void)call;
    struct rlimit limit;
    return getrlimit(RLIMIT_NOFILE, &limit) ? -1 : (int)MIN(limit.rlim_cur, INT32_MAX);
}

// These two match src/host/helper.ts.
enum { TIME_NOW = -1, TIME_UNCHANGED = -2 };

static struct timespec time_of(int64_t seconds, int64_t nanoseconds) {
    return (struct timespec){seconds, nanoseconds == TIME_NOW ? UTIME_NOW : nanoseconds == TIME_UNCHANGED ? UTIME_OMIT : nanoseconds};
}

// A descriptor or a path, four 64-bit numbers, and whether to follow a final symlink.
static int set_times(const Call *call) {
    int64_t given[4];
    if (call->lengths[1] != sizeof given) return errno = EINVAL, -1;
    memcpy(given, call->buffers[1], sizeof given);
    struct timespec times[] = {time_of(given[0], given[1]), time_of(given[2], given[3])};
    if (!call->buffers[0]) return futimens(call->numbers[0], times);
    return utimensat(AT_FDCWD, call->buffers[0], times, call->numbers[2] ? 0 : AT_SYMLINK_NOFOLLOW);
}

// A descriptor or a path, a buffer for the result, and whether to follow a final symlink. Going through libuv gives
// the very numbers that Node gives.
static int read_stats(const Call *call) {
    if (call->lengths[1] != sizeof(uv_stat_t)) return errno = EINVAL, -1;
    max_align_t request[uv_req_size(UV_FS) / sizeof(max_align_t) + 1];
    int result = !call->buffers[0] ? uv_fs_fstat(NULL, request, call->numbers[0], NULL)
                                   : (call->numbers[2] ? uv_fs_stat : uv_fs_lstat)(NULL, request, call->buffers[0], NULL);
    if (result < 0) return errno = -result, -1;
    memcpy(call->buffers[1], uv_fs_get_statbuf(request), sizeof(uv_stat_t));
    return 0;
}

static const Function common_functions[] = {
    {"descriptorLimit", descriptor_limit}, {"setTimes", set_times}, {"readStats", read_stats}, {NULL, NULL},
};

static napi_value call_function(napi_env env, napi_callback_info info) {
    Call call = {.env = env};
    size_t count = MAX_ARGUMENTS;
    void *function;
    // A string that is cut short to fit is still too long for a path.
    char text[2 * PATH_MAX];
    napi_get_cb_info(env, info, &count, call.values, NULL, &function);
    for (size_t at = 0; at < MIN(count, MAX_ARGUMENTS); at++) {
        bool is_buffer = false;
        napi_is_buffer(env, call.values[at], &is_buffer);
        if (is_buffer) napi_get_buffer_info(env, call.values[at], &call.buffers[at], &call.lengths[at]);
        else if (!napi_get_value_int32(env, call.values[at], &call.numbers[at])) continue;
        else if (!napi_get_value_string_utf8(env, call.values[at], text, sizeof text, &call.lengths[at])) call.buffers[at] = text;
    }
    int number = ((const Function *)function)->run(&call);
    napi_value result;
    napi_create_int32(env, number < 0 ? -errno : number, &result);
    return result;
}

napi_value napi_register_module_v1(napi_env env, napi_value exports) {
    const Function *lists[] = {common_functions, queue_functions, system_functions};
    for (size_t at = 0; at < sizeof lists / sizeof *lists; at++)
        for (const Function *function = lists[at]; function->name; function++) {
            napi_value value;
            napi_create_function(env, function->name, NAPI_AUTO_LENGTH, call_function, (void *)function, &value);
            napi_set_named_property(env, exports, function->name, value);
        }
    return exports;
}
