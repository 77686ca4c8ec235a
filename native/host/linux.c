// The helper's functions for Linux.
#include "helper.h"
#include <sys/inotify.h>
#include <sys/socket.h>

// A path. These numbers are from <linux/openat2.h>, which older systems lack, and are the same on every architecture.
static int open_folder(const Call *call) {
    enum { SYS_OPENAT2 = 437, NO_SYMLINKS = 4 };
    struct {
        uint64_t flags, mode, resolve;
    } how = {O_PATH | O_DIRECTORY | O_CLOEXEC, 0, NO_SYMLINKS};
    return syscall(SYS_OPENAT2, AT_FDCWD, call->buffers[0], &how, sizeof how);
}

// A buffer for the two descriptors.
static int socket_pair(const Call *call) {
    int pair[2];
    if (call->lengths[0] != sizeof pair) return errno = EINVAL, -1;
    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, pair)) return -1;
    memcpy(call->buffers[0], pair, sizeof pair);
    return 0;
}

typedef union {
    struct cmsghdr header;
    char bytes[CMSG_SPACE(sizeof(int))];
} OneDescriptor;

#define MESSAGE_WITH(control) \
    {.msg_iov = &(struct iovec){&(char){0}, 1}, .msg_iovlen = 1, .msg_control = &control, .msg_controllen = sizeof control}

// A socket, and the descriptor to send.
static int send_descriptor(const Call *call) {
    OneDescriptor control = {{.cmsg_len = CMSG_LEN(sizeof(int)), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS}};
    memcpy(CMSG_DATA(&control.header), &call->numbers[1], sizeof(int));
    struct msghdr message = MESSAGE_WITH(control);
    return sendmsg(call->numbers[0], &message, MSG_DONTWAIT | MSG_NOSIGNAL);
}

static int receive_descriptor(const Call *call) {
    OneDescriptor control = {0};
    struct msghdr message = MESSAGE_WITH(control);
    if (recvmsg(call->numbers[0], &message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC) < 0) return -1;
    if (control.header.cmsg_type != SCM_RIGHTS) return errno = EMFILE, -1;
    int fd;
    memcpy(&fd, CMSG_DATA(&control.header), sizeof fd);
    return fd;
}

// The queue's callback.
static int inotify_open(const Call *call) {
    int fd = inotify_init1(IN_NONBLOCK | IN_CLOEXEC);
    return fd < 0 ? -1 : open_queue(call, fd, NULL, NULL);
}

static int inotify_add(const Call *call) { return inotify_add_watch(call->numbers[0], call->buffers[1], call->numbers[2]); }

static int inotify_remove(const Call *call) { return inotify_rm_watch(call->numbers[0], call->numbers[1]); }

const Function system_functions[] = {
    {"openFolder", open_folder},
    {"socketPair", socket_pair},
    {"sendDescriptor", send_descriptor},
    {"receiveDescriptor", receive_descriptor},
    {"inotifyOpen", inotify_open},
    {"inotifyAdd", inotify_add},
    {"inotifyRemove", inotify_remove},
    {NULL, NULL},
};
