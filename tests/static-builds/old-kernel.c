// old-kernel PROGRAM [ARGUMENT]...: runs it with ENOSYS for every system call newer than Linux 3.0.

#include <errno.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

// Calls are numbered in order of arrival, and these two came with 3.0.
#define LAST_OLD_CALL (SYS_setns > SYS_sendmmsg ? SYS_setns : SYS_sendmmsg)
// From here on, 32-bit ARM has calls of its own, such as set_tls.
#define FIRST_PRIVATE_CALL 0xf0000

int main(int count, char **arguments) {
    struct sock_filter steps[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JGE | BPF_K, FIRST_PRIVATE_CALL, 2, 0),
        BPF_JUMP(BPF_JMP | BPF_JGT | BPF_K, LAST_OLD_CALL, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | ENOSYS),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog filter = {sizeof steps / sizeof *steps, steps};
    char byte;

    if (count < 2 || prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) != 0) {
        perror("old-kernel");
    } else if (syscall(SYS_getrandom, &byte, 1, 0) != -1 || errno != ENOSYS) {
        fputs("old-kernel: the filter has no effect\n", stderr);
    } else {
        execv(arguments[1], arguments + 1);
        perror(arguments[1]);
    }
    return 100;
}
