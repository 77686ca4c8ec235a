// The few declarations that the helper needs from Node-API and libuv, whose binary interfaces are stable. With these,
// compiling it needs none of Node's headers.
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef struct napi_env__ *napi_env;
typedef struct napi_value__ *napi_value;
typedef struct napi_ref__ *napi_ref;
typedef struct napi_handle_scope__ *napi_handle_scope;
typedef struct napi_callback_info__ *napi_callback_info;
typedef napi_value (*napi_callback)(napi_env, napi_callback_info);
#define NAPI_AUTO_LENGTH SIZE_MAX

// Each returns zero on success.
int napi_create_function(napi_env, const char *name, size_t length, napi_callback, void *data, napi_value *result);
int napi_set_named_property(napi_env, napi_value object, const char *name, napi_value);
int napi_get_cb_info(napi_env, napi_callback_info, size_t *count, napi_value *args, napi_value *self, void **data);
int napi_get_value_int32(napi_env, napi_value, int32_t *result);
int napi_get_value_string_utf8(napi_env, napi_value, char *text, size_t room, size_t *length);
int napi_is_buffer(napi_env, napi_value, bool *result);
int napi_get_buffer_info(napi_env, napi_value, void **bytes, size_t *length);
int napi_create_int32(napi_env, int32_t, napi_value *result);
int napi_create_reference(napi_env, napi_value, uint32_t count, napi_ref *result);
int napi_get_reference_value(napi_env, napi_ref, napi_value *result);
int napi_delete_reference(napi_env, napi_ref);
int napi_open_handle_scope(napi_env, napi_handle_scope *result);
int napi_close_handle_scope(napi_env, napi_handle_scope);
int napi_get_global(napi_env, napi_value *result);
int napi_make_callback(napi_env, void *context, napi_value self, napi_value function, size_t count, const napi_value *args,
                       napi_value *result);
int napi_get_and_clear_last_exception(napi_env, napi_value *result);
int napi_fatal_exception(napi_env, napi_value error);
int napi_get_uv_event_loop(napi_env, void **loop);

enum { UV_POLL = 8, UV_FS = 6, UV_READABLE = 1 };

typedef struct {
    uint64_t dev, mode, nlink, uid, gid, rdev, ino, size, blksize, blocks, flags, gen;
    struct {
        long seconds, nanoseconds;
    } atime, mtime, ctime, birthtime;
} uv_stat_t;

// With no callback, these need no loop, and return minus errno.
int uv_fs_stat(void *loop, void *request, const char *path, void *callback);
int uv_fs_lstat(void *loop, void *request, const char *path, void *callback);
int uv_fs_fstat(void *loop, void *request, int fd, void *callback);
uv_stat_t *uv_fs_get_statbuf(void *request);
size_t uv_req_size(int type);

size_t uv_handle_size(int type);
void *uv_handle_get_data(const void *handle);
void uv_handle_set_data(void *handle, void *data);
int uv_poll_init(void *loop, void *handle, int fd);
int uv_poll_start(void *handle, int events, void (*ready)(void *handle, int status, int events));
int uv_poll_stop(void *handle);
void uv_unref(void *handle);
void uv_close(void *handle, void (*closed)(void *handle));
