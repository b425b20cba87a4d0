/* Lets libudev take a directory for sysfs, and libfido2 a pseudo-terminal for a FIDO device. It is
 * loaded through /etc/ld.so.preload, since tfa-key runs without an environment. */
#define _GNU_SOURCE
#include <linux/hidraw.h>
#include <linux/magic.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/statfs.h>
#include <sys/syscall.h>
#include <unistd.h>

/* FIDO's usage page, with reports of 64 bytes in both directions. */
static const unsigned char descriptor[] = {
    0x06, 0xd0, 0xf1, 0x09, 0x01, 0xa1, 0x01, 0x75, 0x08, 0x95, 0x40, 0x81, 0x02, 0x95, 0x40, 0x91, 0x02, 0xc0,
};

int ioctl(int fd, unsigned long request, ...) {
    va_list arguments;
    va_start(arguments, request);
    void *argument = va_arg(arguments, void *);
    va_end(arguments);
    if ((unsigned)request == HIDIOCGRDESCSIZE)
        *(int *)argument = sizeof descriptor;
    else if ((unsigned)request == HIDIOCGRDESC)
        memcpy(((struct hidraw_report_descriptor *)argument)->value, descriptor, sizeof descriptor);
    else
        return syscall(SYS_ioctl, fd, request, argument);
    return 0;
}

int fstatfs64(int fd, struct statfs64 *about) {
    char link[32], path[5] = "";
    int result = syscall(SYS_fstatfs, fd, about);
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    if (result == 0 && readlink(link, path, 4) == 4 && strcmp(path, "/sys") == 0)
        about->f_type = SYSFS_MAGIC;
    return result;
}

int fstatfs(int fd, struct statfs *about) { return fstatfs64(fd, (struct statfs64 *)about); }
