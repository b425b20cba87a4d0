/* timer CONFDIR SERVICE USER CODE: runs one PAM transaction and prints its nanoseconds.
 * With an empty CODE the login is at the console, and else over SSH.
 *
 * It is in C so that, like sshd, it has loaded none of the libraries that Rust programs need. */
#include <security/pam_appl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

static int converse(int count, const struct pam_message **messages, struct pam_response **responses,
                    void *code) {
    *responses = calloc(count, sizeof **responses);
    for (int at = 0; at < count; at++)
        if (messages[at]->msg_style == PAM_PROMPT_ECHO_OFF)
            (*responses)[at].resp = strdup(code);
    return PAM_SUCCESS;
}

static long long now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000LL + time.tv_nsec;
}

int main(int argc, char **argv) {
    if (argc != 5)
        return 2;
    struct pam_conv conversation = {converse, argv[4]};
    pam_handle_t *handle = NULL;

    long long start = now();
    int status = pam_start_confdir(argv[2], argv[3], &conversation, argv[1], &handle);
    if (status == PAM_SUCCESS && *argv[4])
        status = pam_set_item(handle, PAM_RHOST, "192.0.2.1");
    if (status == PAM_SUCCESS)
        status = pam_set_item(handle, PAM_TTY, *argv[4] ? "ssh" : "tty1");
    if (status == PAM_SUCCESS)
        status = pam_authenticate(handle, 0);
    if (status == PAM_SUCCESS)
        status = pam_setcred(handle, PAM_ESTABLISH_CRED);
    pam_end(handle, status);
    long long end = now();

    if (status != PAM_SUCCESS) {
        printf("%s", pam_strerror(NULL, status));
        return 1;
    }
    printf("%lld", end - start);
    return 0;
}
